"""HTTP sessions keep their connections open, and a failure to connect is told by its kind."""

import socket
import ssl
from typing import Any
from urllib.parse import urlsplit

import requests
from requests.adapters import BaseAdapter, HTTPAdapter
from urllib3.exceptions import MaxRetryError

from bondwork._base import clock, forks
from bondwork._base.network.urls import is_loopback

_IDLE_SECONDS = 45
"""A router may forget a connection that is idle for longer, and tell neither side."""


class _Pool(BaseAdapter):
    """Threads may share it, and a forked child gets connections of its own."""

    def __init__(self) -> None:
        self.close()

    def close(self) -> None:
        """Each connection closes once no request uses it."""
        self._adapter, self._used_at = forks.per_process(HTTPAdapter), clock.monotonic()

    def send(self, *arguments: Any, **options: Any) -> requests.Response:
        if clock.monotonic() - self._used_at > _IDLE_SECONDS:
            self.close()
        self._used_at = clock.monotonic()
        try:
            response = self._adapter().send(*arguments, **options)
        except OSError:
            self.close()  # What broke this connection may have broken the others.
            raise
        if kept := getattr(response.raw.connection, "sock", None):
            forks.private(kept)
        return response


def session_for(url: str) -> requests.Session:
    """Return a session that honours the user's proxy settings, unless `url` is on this machine."""
    session = requests.Session()
    session.trust_env = not is_loopback(urlsplit(url).hostname or "")
    session.adapters.update(dict.fromkeys(session.adapters, _Pool()))
    return session


def was_unsent(error: Exception) -> bool:
    """Say whether a request is sure to have failed before it left this machine."""
    cause = _first_cause(error)
    if isinstance(cause, ssl.SSLError):
        return isinstance(cause, ssl.SSLCertVerificationError)
    return bool(error.args) and isinstance(error.args[0], MaxRetryError)


def why_unreachable(error: Exception) -> str:
    """The error's own text is left out, since it names the URL, which may hold an API key."""
    if isinstance(error, requests.exceptions.ProxyError):
        return "the proxy that the environment names did not let the request through"
    match _first_cause(error):
        case ssl.SSLCertVerificationError() as cause:
            return f"its TLS certificate is not accepted ({cause.verify_message.rstrip('.')})"
        case ssl.SSLError() as cause:
            reason = str(getattr(cause, "reason", None) or "cut off").lower().replace("_", " ")
            return f"TLS failed ({reason}): does it serve https on that port?"
        case socket.gaierror():
            return "the lookup of its name failed"
        case TimeoutError():
            return "it timed out"
        case ConnectionRefusedError():
            return "is it running?"
        case ConnectionError() if isinstance(error, requests.RequestException):
            return "it closed the connection without an answer"
        case OSError(strerror=str(reason)):
            return reason.lower()
        case OSError() as cause if not isinstance(cause, requests.RequestException):
            return str(cause)  # A file of certificates that the environment names is missing.
    return "its answer was cut short, or is not HTTP"


def _first_cause(error: BaseException) -> BaseException:
    """Find the system's error, which requests and urllib3 wrap in several of their own."""
    while type(error).__module__.startswith(("requests", "urllib3")):
        if (cause := error.__cause__ or error.__context__) is None:
            break
        error = cause
    return error
