"""Read what is fixed about a deployed escrow, and make the calls that it takes."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

from eth_abi.exceptions import DecodingError
from eth_utils.address import to_checksum_address

from bondwork._base.addresses import checked_address
from bondwork._base.amounts import UNIT_DECIMALS, format_amount, parse_amount
from bondwork._base.errors import BondworkError
from bondwork._base.forks import cached_property
from bondwork._chain.node import Node, NodeError, RpcError
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW, TOKEN, Artifact

_IMMUTABLE = re.compile(b"(?<=\x7f)\0{32}")
_IMMUTABLES = "ADDDADFADCD"
"""A deployment fills the gaps of the shipped code so: asset, domain, first block, chain id."""
_SOURCE_HASH = slice(-45, -11)
"""The compiler's hash of the sources differs by machine, and is never run."""


class NoEscrow(BondworkError):
    """There is none on this chain, or none yet."""


class Call(NamedTuple):
    """A call is a transaction without a nonce and a fee. With no `to`, it deploys `data`."""

    name: str
    to: str | None
    data: bytes = b""
    value: int = 0


@dataclass(frozen=True)
class Asset:
    """`token` is None for the native coin. `symbol` is a stranger's text."""

    token: str | None = None
    symbol: str = "ether"
    decimals: int = 18

    def format(self, amount: int) -> str:
        return f"{format_amount(amount, self.decimals)} {self.symbol}"

    def brief(self, amount: int) -> str:
        """Round up to five digits, for a person to take in at a glance."""
        step = 10 ** max(len(str(amount)) - 5, 0)
        return self.format(-(-amount // step) * step)

    def word(self, amount: int) -> str:
        """Write it as one word that `parse` reads."""
        return format_amount(amount, self.decimals) + ("tokens" if self.token else "ether")

    def parse(self, text: str) -> int:
        """Read a positive amount. A bare number is in the smallest unit."""
        units = {"wei": 0, "tokens": self.decimals} if self.token else UNIT_DECIMALS
        if (amount := parse_amount(text, units)) == 0:
            raise BondworkError("the amount must be more than zero")
        return amount


def read_asset(node: Node, token: str) -> Asset:
    """Describe a token, which need not have the optional `symbol` and `decimals`."""
    if _view(node, TOKEN, token, "balanceOf", token) is None:
        raise BondworkError(f"{token} is not an ERC-20 token on the chain at {node.name}")
    symbol = _view(node, TOKEN, token, "symbol") or "tokens"
    return Asset(token, symbol[:32], _view(node, TOKEN, token, "decimals") or 0)


class Escrow:
    def __init__(self, node: Node, address: str, trusted: bool = False) -> None:
        self.node, self.trusted = node, trusted
        self.address = checked_address(address, "the escrow")
        self.chain_id = node.chain_id
        version = _view(node, ESCROW, self.address, "VERSION")
        self.domain: bytes = _view(node, ESCROW, self.address, "DOMAIN")
        if version is None or self.domain is None:
            raise NoEscrow(f"there is no escrow at {self.address} on the chain at {node.name}")
        if version != structs.VERSION:
            raise BondworkError(f"the escrow has version {version}, which needs a newer Bondwork")
        self.first_block: int = self._read(ESCROW, self.address, "FIRST_BLOCK")
        token = to_checksum_address(self._read(ESCROW, self.address, "ASSET"))
        self.asset = Asset() if token == structs.NO_ADDRESS else read_asset(node, token)

    @cached_property
    def has_our_code(self) -> bool:
        words = {
            "A": int(self.asset.token or structs.NO_ADDRESS, 16).to_bytes(32),
            "D": structs.domain(self.chain_id, self.address),
            "F": self.first_block.to_bytes(32),
            "C": self.chain_id.to_bytes(32),
        }
        letters = iter(_IMMUTABLES)
        ours = _IMMUTABLE.sub(lambda _: words[next(letters)], ESCROW.runtime)
        found = bytearray(self.node.code(self.address))
        found[_SOURCE_HASH] = ours[_SOURCE_HASH]
        return found == ours

    def view(self, function: str, subject: bytes | str, block: int) -> int:
        """Return what one of the views that take an id or an account says at `block`."""
        data = self.node.call(self.address, ESCROW.encode_call(function, subject), block)
        if len(data) != 32:
            raise NodeError(f"the node at {self.node.name} gave a malformed answer to {function}")
        return int.from_bytes(data)

    def call(self, function: str, *args: object, value: int = 0) -> Call:
        return Call(function, self.address, ESCROW.encode_call(function, *args), value)

    def balance(self, account: str) -> int:
        """Return what `account` may withdraw or lock."""
        return int(self._read(ESCROW, self.address, "balanceOf", account))

    def wallet(self, account: str) -> int:
        """Return what `account` holds of the asset itself."""
        if self.asset.token is None:
            return self.node.coins(account)
        return int(self._read(TOKEN, self.asset.token, "balanceOf", account))

    def allowance(self, token: str, account: str) -> int:
        return int(self._read(TOKEN, token, "allowance", account, self.address))

    def _read(self, artifact: Artifact, address: str, function: str, *args: object) -> Any:
        value = _view(self.node, artifact, address, function, *args)
        if value is None:
            raise NodeError(f"the contract at {address} did not answer {function}")
        return value


def _view(node: Node, artifact: Artifact, address: str, function: str, *args: object) -> Any:
    """Return the function's value, or None if the address has no such function."""
    try:
        data = node.call(address, artifact.encode_call(function, *args))
        return artifact.decode_return(function, data)
    except (DecodingError, OverflowError, UnicodeDecodeError):
        return None
    except RpcError as error:
        if error.is_revert:
            return None
        raise
