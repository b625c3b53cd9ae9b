"""How a request travels: with the certificates and proxies that Airflow's HttpHook would use."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import requests
from requests.adapters import HTTPAdapter

from guardrails.actions import settings
from guardrails.actions.deadline import stop_if_overdue
from guardrails.actions.errors import ActionError
from guardrails.connections import Connection

_BUNDLE_VARIABLES = ("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE", "SSL_CERT_DIR")


class Transport(HTTPAdapter):
    """For one request. It is not sent if connecting has outlasted the attempt, because the owners
    may have mended the feature and reset by then."""

    has_connected = False

    def get_connection_with_tls_context(self, *arguments: Any, **keywords: Any) -> Any:
        pool: Any = super().get_connection_with_tls_context(*arguments, **keywords)
        transport = self

        class TimelyConnection(pool.ConnectionCls):  # type: ignore[misc]
            def connect(self) -> None:
                super().connect()
                transport.has_connected = True
                stop_if_overdue()

        pool.ConnectionCls = TimelyConnection
        return pool


def options(connection: Connection | None, url: str) -> dict[str, Any]:
    """The arguments of `Transport.send`, from the connection's extras and the environment."""
    connection = connection or Connection("")

    def first(*names: str) -> Any:
        return next((v for n in names if (v := settings.extra(connection, n)) is not None), None)

    if _switch(first("srv_lookup")) is True:
        raise settings.misconfigured(
            connection, "has the extra `srv_lookup`, which is not supported. Name the host itself."
        )
    verify = _switch(first("verify", "verify_ssl"))
    proxies, cert = first("proxies", "proxy") or {}, first("cert")
    proxies = dict.fromkeys(("http", "https"), proxies) if isinstance(proxies, str) else proxies
    if not isinstance(proxies, Mapping):
        raise settings.misconfigured(
            connection, "has an unusable `proxy` extra. Give one address, or one for each scheme."
        )
    certs = tuple(cert) if isinstance(cert, list) else (cert,)
    for name, paths in (("verify", () if isinstance(verify, bool) else (verify,)), ("cert", certs)):
        for path in paths:
            if path is not None and not (isinstance(path, str) and Path(path).exists()):
                raise settings.misconfigured(
                    connection, f"has a `{name}` extra that names no file here. Correct it."
                )
    with requests.Session() as session:
        session.trust_env = _switch(first("trust_env")) is not False
        found: dict[str, Any] = dict(
            session.merge_environment_settings(
                url, dict(proxies), True, verify, certs if len(certs) > 1 else certs[0]
            )
        )
    if found["verify"] is True and session.trust_env:  # OpenSSL's own, which requests ignores
        found["verify"] = os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR") or True
    bundle = found["verify"]
    if isinstance(bundle, str) and url.lower().startswith("https:") and not Path(bundle).exists():
        variable = next(name for name in _BUNDLE_VARIABLES if os.environ.get(name) == bundle)
        # Another worker may have it, so this is worth trying again.
        raise ActionError(f"{variable} is {bundle!r}, which names no file here. Correct it.")
    return found


def _switch(value: Any) -> Any:
    """A connection's URI carries true and false as text."""
    return {"true": True, "1": True, "false": False, "0": False}.get(str(value).lower(), value)
