"""The extras of a connection that shape how a request travels."""

import os
import ssl
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from guardrails.actions.halts import rehearse_halt
from guardrails.demo.ports import LOOPBACK
from tests.actions.examples import failure, halt
from tests.fakes.flags import FlagsStandIn
from tests.fakes.stand_in import Fault

BUNDLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE")


@pytest.fixture
def certificate(tmp_path):
    """A file with a self-signed certificate for the loopback address, and its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name, day = x509.Name.from_rfc4514_string("CN=flags"), timedelta(days=1)
    signed = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ip_address(LOOPBACK))]), False)
        .sign(key, hashes.SHA256())
    )
    pem, form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    path = tmp_path / "flags.pem"
    path.write_bytes(
        signed.public_bytes(pem) + key.private_bytes(pem, form, serialization.NoEncryption())
    )
    return str(path)


@pytest.fixture(autouse=True)
def plain_environment(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name in (*BUNDLES, "SSL_CERT_DIR"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def secure(flags, certificate):
    """A connection to `flags`, which now serves HTTPS."""
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate)
    flags._server.socket = tls.wrap_socket(flags._server.socket, server_side=True)
    return replace(flags.connection(), schema="https")


@pytest.mark.filterwarnings("ignore:Unverified HTTPS request")
def test_tls_is_verified_unless_the_connection_says_otherwise(flags, secure, certificate):
    assert "CERTIFICATE_VERIFY_FAILED" in str(failure(halt, "http", "/off", secure))
    assert flags.requests == []
    for verify in (certificate, False, "False"):
        halt("http", "/off", replace(secure, extra={"verify": verify, "cert": certificate}))
    assert len(flags.accepted) == 3


@pytest.mark.parametrize("variable", BUNDLES)
def test_the_environment_may_name_the_authorities(
    flags, secure, certificate, monkeypatch, variable
):
    monkeypatch.setenv(variable, certificate)
    halt("http", "/off", secure)
    untrusting = replace(secure, extra={"trust_env": "false"})
    assert "CERTIFICATE_VERIFY_FAILED" in str(failure(halt, "http", "/off", untrusting))
    assert len(flags.accepted) == 1


@pytest.mark.parametrize("variable", BUNDLES)
def test_a_certificate_that_cannot_be_checked_says_how_to_mend_that(secure, monkeypatch, variable):
    assert "REQUESTS_CA_BUNDLE" in str(failure(halt, "http", "/off", secure))
    monkeypatch.setenv(variable, "/no/such.pem")
    for error in (
        failure(halt, "http", "/off", secure),
        failure(rehearse_halt, "http", "/off", connection=secure, experiment="checkout"),
    ):
        assert f"{variable} is '/no/such.pem'" in str(error) and not error.permanent


def test_a_missing_certificate_file_is_permanent(flags, tmp_path):
    connection = replace(flags.connection(), extra={"verify": str(tmp_path / "gone.pem")})
    error = failure(halt, "http", "/off", connection)
    assert error.permanent and "`verify`" in str(error)


def test_a_proxy_is_used(flags, closed_port):
    behind = replace(flags.connection(), port=closed_port)
    for extra in ({"proxy": flags.url}, {"proxies": {"http": flags.url}}):
        halt("http", "/off", replace(behind, extra=extra))
    assert [r.path for r in flags.accepted] == [f"http://{LOOPBACK}:{closed_port}/off"] * 2


def test_the_environments_proxy_gives_way_to_its_exceptions_and_to_extras(flags, monkeypatch):
    with FlagsStandIn(lambda _: Fault(status=200)) as proxy:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        halt("http", "/proxied", flags.connection())
        halt("http", "/untrusting", replace(flags.connection(), extra={"trust_env": False}))
        halt("http", "/own", replace(flags.connection(), extra={"proxy": flags.url}))
        monkeypatch.setenv("NO_PROXY", "127.0.0.0/8")
        halt("http", "/excepted", flags.connection())
    assert [request.path for request in proxy.requests] == [f"{flags.url}/proxied"]
    assert [r.path for r in flags.accepted] == ["/untrusting", f"{flags.url}/own", "/excepted"]


def test_a_netrc_file_does_not_replace_the_token(flags, tmp_path, monkeypatch):
    (netrc := tmp_path / "netrc").write_text(f"machine {LOOPBACK} login ana password other")
    monkeypatch.setenv("NETRC", str(netrc))
    halt("http", "/off", flags.connection())
    assert flags.accepted[0].headers["authorization"] == f"Bearer {flags.token}"


@pytest.mark.parametrize("extra", [{"srv_lookup": True}, {"cert": "gone.pem"}, {"proxy": 8080}])
def test_a_rehearsal_foresees_an_unusable_extra(flags, extra):
    connection = replace(flags.connection(), extra=extra)
    error = failure(rehearse_halt, "http", "/off", connection=connection, experiment="e")
    assert error.permanent and f"`{next(iter(extra))}`" in str(error)
