"""Sign requests, which then expire, and check their signatures.

A signature covers the escrow, the party that is asked, the path, the expiry and the body's hash,
so it is good for nothing else.
"""

from collections.abc import Mapping
from functools import lru_cache
from hashlib import sha256

from eth_account import Account
from eth_account.messages import SignableMessage, encode_defunct
from eth_account.signers.local import LocalAccount
from eth_keys.datatypes import PrivateKey

from bondwork._base.errors import BondworkError

_FROM, _EXPIRES = "Bondwork-From", "Bondwork-Expires"
_DIGEST, _SIGNATURE = "Bondwork-Digest", "Bondwork-Signature"
_LIFE_SECONDS = 120
_MAX_LIFE_SECONDS = 600


class Unsigned(BondworkError):
    """The request does not prove who sent it."""


@lru_cache(maxsize=16)
def key_of(account: LocalAccount) -> PrivateKey:
    """An account's own methods derive its public key anew, which doubles the time to sign."""
    return PrivateKey(bytes(account.key))


def sign(
    account: LocalAccount, domain: bytes, receiver: str, path: str, body: bytes, now: float
) -> dict[str, str]:
    expires, digest = int(now) + _LIFE_SECONDS, sha256(body).hexdigest()
    signed = Account.sign_message(
        _message(domain, receiver, path, expires, digest), key_of(account)
    )
    return {
        _FROM: account.address,
        _EXPIRES: str(expires),
        _DIGEST: digest,
        _SIGNATURE: bytes(signed.signature).hex(),
    }


def signer(headers: Mapping[str, str], domain: bytes, receiver: str, path: str, now: float) -> str:
    """Say who sent a request. This needs no body, so a stranger's need not be read."""
    try:
        claimed, expires = headers[_FROM], int(headers[_EXPIRES])
        message = _message(domain, receiver, path, expires, headers[_DIGEST])
        signature = bytes.fromhex(headers[_SIGNATURE])
        sender: str = Account.recover_message(message, signature=signature)
    except Exception:  # The signature libraries raise many unrelated kinds.
        raise Unsigned("the request has no well-formed signature") from None
    if sender.lower() != claimed.lower():
        raise Unsigned("the signature is not the sender's, or is for another party or escrow")
    if not now <= expires <= now + _MAX_LIFE_SECONDS:
        raise Unsigned("the request has expired or lives too long: check both machines' clocks")
    return sender


def check_body(headers: Mapping[str, str], body: bytes) -> None:
    if sha256(body).hexdigest() != headers[_DIGEST]:
        raise Unsigned("the body is not the one that was signed")


def _message(domain: bytes, receiver: str, path: str, expires: int, digest: str) -> SignableMessage:
    lines = ("Bondwork request 1", domain.hex(), receiver.lower(), path, str(expires), digest)
    return encode_defunct(text="\n".join(lines))
