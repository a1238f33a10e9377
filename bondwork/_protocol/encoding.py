"""Offers and messages are written as JSON, with hashes in hex and other bytes in base64."""

from base64 import b64decode, b64encode
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    TypeAdapter,
)

from bondwork._base.addresses import checked_address
from bondwork._base.errors import BondworkError

Message = TypeVar("Message")


class Malformed(BondworkError):
    """A body does not follow the format."""


def _bytes_from(read: Callable[[str], bytes], size: int | None = None) -> PlainValidator:
    def validate(value: object) -> bytes:
        found = read(value) if isinstance(value, str) else value
        if not isinstance(found, bytes) or size not in (None, len(found)):
            raise ValueError("wrong kind or length")
        return found

    return PlainValidator(validate)


Hash = Annotated[bytes, _bytes_from(bytes.fromhex, 32), PlainSerializer(bytes.hex, str)]
Data = Annotated[
    bytes,
    _bytes_from(lambda text: b64decode(text, validate=True)),
    PlainSerializer(lambda data: b64encode(data).decode(), str),
]
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Address = Annotated[str, AfterValidator(lambda text: checked_address(text, "an address"))]
Words = Annotated[str, AfterValidator(lambda text: text[:300])]
"""A stranger's text is cut short."""


def encode(message: object) -> bytes:
    return _adapter(type(message)).dump_json(message)


def decode(kind: type[Message], body: bytes, what: str) -> Message:
    """Fields that `kind` does not have are passed over, so that later releases can add some."""
    try:
        found: Message = _adapter(kind).validate_json(body)
    except (ValueError, BondworkError):
        raise Malformed(f"{what} is malformed") from None
    return found


_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)
