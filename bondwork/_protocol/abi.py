"""Encode calls, and decode logs and errors, by the ABI that the package ships."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from importlib.resources import files
from typing import Any

from eth_abi.exceptions import DecodingError
from eth_hash.auto import keccak
from eth_utils.abi import collapse_if_tuple
from eth_utils.address import to_checksum_address

from bondwork._protocol.codec import CODEC

_Entry = Mapping[str, Any]
_address = lru_cache(maxsize=1024)(to_checksum_address)


class Artifact:
    def __init__(self, name: str) -> None:
        built = json.loads((files(__package__) / "artifacts" / f"{name}.json").read_text())
        self.abi: list[dict[str, Any]] = built["abi"]
        self.bytecode = bytes.fromhex(built["bytecode"])
        self.runtime = bytes.fromhex(built["runtime"])
        self._functions = {e["name"]: e for e in self.abi if e["type"] == "function"}
        self._events = {_topic(e): e for e in self.abi if e["type"] == "event"}
        self._errors = {_topic(e)[:4]: e for e in self.abi if e["type"] == "error"}

    def encode_call(self, function: str, *args: object) -> bytes:
        entry = self._functions[function]
        return _topic(entry)[:4] + CODEC.encode(_types(entry["inputs"]), args)

    def topic(self, event: str) -> bytes:
        return next(topic for topic, entry in self._events.items() if entry["name"] == event)

    def decode_return(self, function: str, data: bytes) -> Any:
        return CODEC.decode(_types(self._functions[function]["outputs"]), data)[0]

    def decode_log(self, topics: Sequence[bytes], data: bytes) -> tuple[str, list[str], Any]:
        """Return the event's name, its indexed addresses and its other values."""
        entry = self._events[topics[0]]
        addresses: list[str] = [_address(bytes(topic[12:])) for topic in topics[1:]]
        plain = [field for field in entry["inputs"] if not field["indexed"]]
        return entry["name"], addresses, CODEC.decode(_types(plain), data)

    def describe_error(self, data: bytes) -> str | None:
        """Give text such as `InsufficientBalance(balance=1, needed=2)` for a known error."""
        try:
            entry = self._errors[data[:4]]
            values = CODEC.decode(_types(entry["inputs"]), data[4:])
        except (KeyError, DecodingError):
            return None
        fields = (f"{f['name']}={v}" for f, v in zip(entry["inputs"], values, strict=True))
        return f"{entry['name']}({', '.join(fields)})"


def _types(fields: Sequence[_Entry]) -> list[str]:
    return [collapse_if_tuple(dict(field)) for field in fields]


def _topic(entry: _Entry) -> bytes:
    return keccak(f"{entry['name']}({','.join(_types(entry['inputs']))})".encode())


ESCROW = Artifact("Escrow")
TOKEN = Artifact("DemoToken")
"""Its ABI serves for any ERC-20."""
