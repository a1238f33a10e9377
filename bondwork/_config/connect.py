import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from eth_account.signers.local import LocalAccount

from bondwork._base import clock
from bondwork._base.log import warn
from bondwork._chain.deployments import RECORD, last_deployed
from bondwork._chain.escrow import Escrow, NoEscrow
from bondwork._chain.naming import share_last_write
from bondwork._chain.node import Node, NodeError, RpcError
from bondwork._chain.pace import Pace, default_pace
from bondwork._chain.wallet import Wallet
from bondwork._config.keys import load_account
from bondwork._config.settings import Settings

_LONGEST_PAUSE = 3.0


def open_node(settings: Settings) -> Node:
    return Node(settings.rpc, settings.fallback_rpc)


def open_escrow(settings: Settings, node: Node | None = None) -> Escrow:
    if node is None:
        share_last_write(node := open_node(settings), state_dir_of(settings))
    try:
        address = settings.escrow or last_deployed(node)
        if address is None:
            raise NoEscrow(
                f"no escrow on this chain is recorded in ./{RECORD}: give --escrow ADDRESS,"
                " go to the folder where you deployed one, or run `bondwork deploy`"
            )
        return Escrow(node, address, settings.trust_escrow)
    except NoEscrow:
        if _is_syncing(node):
            raise NodeError(f"the node at {node.name} is still syncing with its chain") from None
        raise


def _is_syncing(node: Node) -> bool:
    with suppress(RpcError):
        return bool(node.request("eth_syncing"))
    return False


def pace_of(settings: Settings, node: Node) -> Pace:
    usual = default_pace(node.chain_id)
    depth = settings.confirmations
    return replace(
        usual,
        confirmations=usual.confirmations if depth is None else depth,
        poll=settings.poll or usual.poll,
        replace_after=settings.replace_after or usual.replace_after,
        max_fee=settings.max_fee,
    )


def open_wallet(settings: Settings, account: LocalAccount | None = None) -> Wallet:
    account, node = account or load_account(settings), open_node(settings)
    return Wallet(node, account, pace_of(settings, node), state_dir_of(settings))


def state_dir_of(settings: Settings) -> Path:
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return (settings.state_dir or home / "bondwork").absolute()


def connect(
    settings: Settings, account: LocalAccount | None = None, wait: bool = False
) -> tuple[Wallet, Escrow]:
    """With `wait`, a node that is not up yet is asked until it is."""
    account = account or load_account(settings)
    said, pause = "", 0.1
    while True:
        try:
            wallet = open_wallet(settings, account)
            return wallet, open_escrow(settings, wallet.node)
        except (NodeError, NoEscrow) as error:
            # A chain that has only just come up may be about to get its escrow.
            if not wait or (isinstance(error, NoEscrow) and not said):
                raise
            if str(error) != said:
                warn(f"waiting to start: {error}")
            said, pause = str(error), min(2 * pause, _LONGEST_PAUSE)
            clock.sleep(pause)
