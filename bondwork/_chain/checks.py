"""Check an escrow and its chain before money is locked there."""

import re
from contextlib import suppress

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node, NodeError, RpcError
from bondwork._chain.pace import LOCAL_CHAIN_IDS, clock_mismatch

_DEVELOPMENT_NODE = re.compile("anvil|hardhat|ganache", re.IGNORECASE)
_AGAIN_SECONDS = 0.3


def require_our_code(escrow: Escrow) -> None:
    """Any contract can have an escrow's getters, and keep the money."""
    if escrow.has_our_code:
        return
    problem = f"the contract at {escrow.address} is not the escrow that Bondwork ships"
    if not escrow.trusted:
        raise BondworkError(
            f"{problem}, and could keep your money: check the address, or give --trust-escrow"
        )
    warn(f"{problem}: using it because of --trust-escrow")


def clock_problem(node: Node) -> str | None:
    """Say why this machine's clock and the node's latest block disagree, if they do."""
    if node.chain_id in LOCAL_CHAIN_IDS:
        return None
    if problem := clock_mismatch(node.block().timestamp, clock.wall()):
        # Whatever chain id it takes, such a node mines on demand and has its time moved at will.
        with suppress(RpcError):
            if _DEVELOPMENT_NODE.search(str(node.request("web3_clientVersion"))):
                return None
    return problem


def require_events(escrow: Escrow) -> None:
    """A party whose node gives no logs would lock money, and never see that it had."""
    for tries_left in (2, 1, 0):
        block = hex(escrow.node.block().number)
        try:
            escrow.node.request(
                "eth_getLogs", {"address": escrow.address, "fromBlock": block, "toBlock": block}
            )
        except NodeError as error:
            if not isinstance(error, RpcError) or error.is_lagging:
                return
            if not tries_left:
                raise BondworkError(f"{error}. Use a node that gives events") from None
            clock.sleep(_AGAIN_SECONDS)
        else:
            return
