"""One HTTP request and its answer: no redirect, no retry and no line in a library's log."""

import json
import logging
import math
import ssl
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz

import requests

from guardrails.actions import settings, transport
from guardrails.actions.deadline import Overdue, within
from guardrails.actions.errors import ActionError, TargetRefusal, excerpt
from guardrails.connections import Connection

_MOST_BYTES = 256 * 1024
_LONGEST_WAIT = 3600.0
#: 409 is a clash with a concurrent change, or with our own earlier attempt.
_WORTH_RETRYING = frozenset({408, 409, 423, 425, 429})

# urllib3 logs every URL. Only our own calls are muted.
_muted = ContextVar("muted", default=False)
for _name in ("urllib3.connection", "urllib3.connectionpool", "urllib3.response"):
    logging.getLogger(_name).addFilter(lambda _: not _muted.get())


def mute_urls() -> None:
    """For the rest of this call of `within`."""
    _muted.set(True)


@dataclass(frozen=True)
class Answer:
    status: int
    headers: Mapping[str, str]
    #: Already redacted.
    text: str

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    def failure(self, who: str, fix: str) -> ActionError:
        """`fix` is offered only where waiting will not help."""
        said = "" if self.is_page else excerpt(self._gist, 300).rstrip(".")
        message = f"{who} answered {self.status}{': ' if said else ''}{said}."
        if self.status >= 500 or self.status in _WORTH_RETRYING:
            return ActionError(
                message, retry_after=retry_after(self.headers), in_doubt=self.status != 429
            )
        return TargetRefusal(f"{message} {fix}", permanent=True)

    @property
    def _gist(self) -> str:
        """Most services wrap a sentence in JSON, which an owner should not have to read."""
        try:
            message = json.loads(self.text)["message"]
        except (ValueError, LookupError, TypeError, RecursionError):
            return self.text
        return message if message and isinstance(message, str) else self.text

    @property
    def is_page(self) -> bool:
        html = "html" in self.headers.get("content-type", "")
        return html and self.text.lstrip().startswith("<")


def exchange(
    method: str,
    url: str,
    *,
    headers: Mapping[str, str],
    body: bytes | None,
    connection: Connection | None,
    who: str,
    seconds: float,
) -> Answer:
    """`who` stands for the URL in errors, as a URL may itself be a secret."""
    request, options = _prepare(method, url, headers, body, who), transport.options(connection, url)
    adapter = transport.Transport()

    def call() -> Answer:
        mute_urls()
        # Not through a session, which would take credentials from .netrc and read redirects.
        with closing(adapter), adapter.send(request, timeout=seconds, **options) as response:
            content = b""
            for chunk in response.iter_content(16 * 1024):
                content += chunk
                if len(content) > _MOST_BYTES:
                    break
            text = settings.redact(connection, content.decode(errors="replace"))
            return Answer(response.status_code, response.headers, text)

    try:
        return within(seconds, call)
    except (Overdue, OSError, ValueError) as error:  # requests' own errors are among these
        cause = _first_cause(error)
        timed_out = isinstance(cause, Overdue | TimeoutError)
        if isinstance(cause, ssl.SSLCertVerificationError):
            message = (
                f"{who} has a certificate that is not trusted ({cause.reason}: "
                f"{cause.verify_message.rstrip('.')}). "
                "If your own authority signed it, name that authority's file in "
                "REQUESTS_CA_BUNDLE, or in the connection's extra `verify`."
            )
        elif not adapter.has_connected:
            why = f"no connection in {seconds:.3g} s" if timed_out else cause
            message = f"{who} could not be reached ({why}). Check its address and that it is up."
        elif timed_out:
            message = f"{who} gave no answer in {seconds:.3g} s."
        else:
            message = f"{who} broke off before it had answered ({type(cause).__name__})."
        raise ActionError(message, in_doubt=adapter.has_connected) from None


def retry_after(headers: Mapping[str, str]) -> float | None:
    """`Retry-After` as seconds or a date, capped so that a wild value cannot shelve a halt."""
    value = next((v for name, v in headers.items() if name.lower() == "retry-after"), "")
    try:
        seconds = float(value)
    except ValueError:
        date = parsedate_tz(value)
        seconds = mktime_tz(date) - time.time() if date else math.nan
    return None if math.isnan(seconds) else min(max(seconds, 0.0), _LONGEST_WAIT)


def _prepare(
    method: str, url: str, headers: Mapping[str, str], body: bytes | None, who: str
) -> requests.PreparedRequest:
    is_plain = all(text.isascii() and text.isprintable() for text in (*headers, *headers.values()))
    if is_plain and url.lower().startswith(("http://", "https://")):
        with suppress(ValueError):
            return requests.Request(method, url, headers=headers, data=body).prepare()
    raise ActionError(
        f"{who} was not called: the address or a header is not valid HTTP. "
        "Look for spaces, line breaks and non-ASCII characters in the connection.",
        permanent=True,
    )


def _first_cause(error: BaseException) -> BaseException:
    """The errors that wrap it quote the URL, which may be a secret."""
    while not isinstance(error, Overdue) and (inner := error.__cause__ or error.__context__):
        error = inner
    return error
