import re
from typing import Any

from bondwork._base.errors import BondworkError

_REVERT = re.compile(r"revert|vm execution error|invalid ?(fe)?(opcode|jump)", re.IGNORECASE)
_EXPIRED = re.compile(r"prun|earliest|archive|histor.*(available|expired)", re.IGNORECASE)
_LAGGING = re.compile(
    r"(header|block) not found|unknown block|beyond.* head|BlockOutOfRange|invalid block tag",
    re.IGNORECASE,
)
_EXPIRED_CODE = 4444


class NodeError(BondworkError):
    """The node gave no usable answer. The request may still have taken effect."""


class Unavailable(NodeError):
    """The node is down or takes no requests for now, so it has not looked at this one."""


class NoBlock(NodeError):
    """The node does not have a block yet, or no longer."""


class RpcError(NodeError):
    """The node answered with an error. `revert_data` is what a contract reverted with."""

    def __init__(self, method: str, error: Any, node: str = "") -> None:
        """The name of the `node` stays out of `reason`, whose words decide what the error means."""
        detail = error if isinstance(error, dict) else {"message": error}
        self.reason, self._code = str(detail.get("message"))[:300], detail.get("code")
        data = detail.get("data")
        if isinstance(data, dict):
            data = data.get("result") or data.get("data")
        try:
            self.revert_data = bytes.fromhex(data.removeprefix("0x"))  # type: ignore[union-attr]
        except (ValueError, AttributeError):
            self.revert_data = b""
        super().__init__(f"the node{node and ' at '}{node} refused {method}: {self.reason}")

    @property
    def is_revert(self) -> bool:
        return bool(self.revert_data or _REVERT.search(self.reason))

    @property
    def is_lagging(self) -> bool:
        """Say whether the node seems not to have reached the block that was asked about."""
        return bool(_LAGGING.search(self.reason))

    @property
    def is_expired(self) -> bool:
        """Say whether the node seems to have dropped the history that was asked for."""
        return self._code == _EXPIRED_CODE or bool(_EXPIRED.search(self.reason))


class ChainReplaced(BondworkError):
    """The node now has another chain, on which nothing that was saved holds."""
