"""Send signed HTTP requests to one party, and bound how long and large an answer may be."""

import re
from contextlib import suppress
from functools import partial
from http.cookiejar import DefaultCookiePolicy
from typing import NamedTuple
from urllib.parse import urlsplit

import requests
from eth_account.signers.local import LocalAccount

from bondwork._base import clock
from bondwork._base.addresses import checked_address
from bondwork._base.errors import BondworkError
from bondwork._base.network.sessions import session_for, was_unsent, why_unreachable
from bondwork._base.network.urls import checked_url
from bondwork._protocol import messages, signing
from bondwork._protocol.encoding import Malformed, decode

_TIMEOUT_SECONDS = (5, 30)
_TOTAL_SECONDS = 300


class Contact(NamedTuple):
    """It says where a party listens, and the address that it must have, if that is known."""

    url: str
    address: str | None = None

    @classmethod
    def parse(cls, text: str, role: str) -> "Contact":
        """Read `URL` or `ADDRESS@URL`."""
        pinned = re.fullmatch(r"(\w+)@(.*)", text.strip())
        url = checked_url(pinned[2] if pinned else text, f"the {role}'s URL").rstrip("/")
        return cls(url, checked_address(pinned[1], "the part before @") if pinned else None)


class Unreachable(BondworkError):
    """No answer came."""


class Rejected(BondworkError):
    """The answer was an error, from the party or from a proxy in front of it."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class Connection:
    def __init__(self, role: str, contact: Contact, domain: bytes, account: LocalAccount) -> None:
        self.name = f"the {role} at {urlsplit(contact.url).netloc.rpartition('@')[2]}"
        self._contact, self._domain, self._account = contact, domain, account
        self._session = session_for(contact.url)
        self._session.cookies.set_policy(DefaultCookiePolicy(allowed_domains=()))
        self.clock_ahead = 0.0
        """The party's clock is taken to be so far ahead of ours."""

    def ask(self, path: str, body: bytes | None, limit: int) -> bytes | None:
        """Return the answer, or None from a party that has not seen our tasks on the chain yet."""
        headers = {"Accept-Encoding": "identity", "Content-Type": "application/json"}
        if body is not None:
            receiver, now = str(self._contact.address), clock.wall() + self.clock_ahead
            headers |= signing.sign(self._account, self._domain, receiver, path, body, now)
        give_up = clock.monotonic() + _TOTAL_SECONDS
        answer = bytearray()
        try:
            with self._request(path, body, headers) as response:
                for chunk in response.iter_content(1 << 16):
                    answer += chunk
                    if len(answer) > limit or clock.monotonic() > give_up:
                        raise BondworkError(f"{self.name} gave too long an answer")
        except (OSError, ValueError) as error:
            raise Unreachable(f"cannot reach {self.name}: {why_unreachable(error)}") from None
        if (status := response.status_code) == 409:
            return None
        if status != 200:
            raise Rejected(f"{self.name} answered {status}{_reason(bytes(answer))}", status)
        return bytes(answer)

    def _request(self, path: str, body: bytes | None, headers: dict[str, str]) -> requests.Response:
        send = partial(
            self._session.request,
            "GET" if body is None else "POST",
            self._contact.url + path,
            data=body,
            headers=headers,
            timeout=_TIMEOUT_SECONDS,
            allow_redirects=False,
            stream=True,
        )
        started = clock.monotonic()
        try:
            return send()
        except requests.ConnectionError as error:
            if was_unsent(error) or clock.monotonic() - started > min(_TIMEOUT_SECONDS) / 2:
                raise
        # The party may have closed an idle connection just then. Every route bears a repeat.
        return send()


def _reason(answer: bytes) -> str:
    with suppress(Malformed):
        return f": {decode(messages.Failure, answer, 'the error').error}"
    return ""
