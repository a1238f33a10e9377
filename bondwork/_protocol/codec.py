"""This codec is eth-abi's, without the work that it repeats at each level of a nested struct.

With the stock one, coding batches and releases takes a sixth of a busy party's time.
"""

from typing import Any

from eth_abi.codec import ABICodec
from eth_abi.decoding import ContextFramesBytesIO, TupleDecoder
from eth_abi.encoding import TupleEncoder
from eth_abi.registry import is_base_tuple, registry


class _Encoder(TupleEncoder):
    def validate_value(self, value: Any) -> None:
        """Each member is checked when it is encoded, so only a wrong shape needs the full check."""
        if not isinstance(value, tuple) or len(value) != len(self.encoders or ()):
            super().validate_value(value)  # type: ignore[no-untyped-call]


class _Decoder(TupleDecoder):
    def validate_pointers(self, stream: ContextFramesBytesIO) -> None:
        """A struct of a fixed size has none, and the search for them would decode it twice."""
        if self.is_dynamic:
            super().validate_pointers(stream)


_registry = registry.copy()  # type: ignore[no-untyped-call]
_registry.unregister(is_base_tuple)
_registry.register(is_base_tuple, _Encoder, _Decoder)
CODEC = ABICodec(_registry)
