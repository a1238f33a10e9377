"""From settings to a node, a wallet, an escrow and a client's wishes."""

import os
from dataclasses import replace
from pathlib import Path

from eth_account.signers.local import LocalAccount

from bondwork._chain.deployments import RECORD, last_deployed
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._chain.pace import Pace, default_pace
from bondwork._chain.wallet import Wallet
from bondwork._errors import BondworkError
from bondwork._http.peer import Contact
from bondwork._keys import load_account
from bondwork._parties.quote import Quote, Wishes
from bondwork._parties.session import Session
from bondwork._settings import Settings

DEFAULT_PORT = 8545
_PACE = ("confirmations", "poll", "replace-after", "max-fee")
WISHES = (
    *("max-lot", "challenge", "budget", "max-spend"),
    *("release-window", "reveal-window", "audit-window"),
)


def open_node(settings: Settings) -> Node:
    return Node(settings.get("rpc", f"http://127.0.0.1:{DEFAULT_PORT}"))


def open_escrow(settings: Settings, node: Node | None = None) -> Escrow:
    node = node or open_node(settings)
    address = settings.get("escrow") or last_deployed(node)
    if address is None:
        raise BondworkError(
            f"no escrow on this chain is recorded in ./{RECORD}: give --escrow ADDRESS,"
            " go to the folder where you deployed one, or run `bondwork deploy`"
        )
    return Escrow(node, address)


def pace_of(settings: Settings, node: Node) -> Pace:
    return replace(default_pace(node.chain_id), **settings.chosen(*_PACE))


def open_wallet(settings: Settings, account: LocalAccount | None = None) -> Wallet:
    account, node = account or load_account(settings), open_node(settings)
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    state_dir = settings.get("state-dir", home / "bondwork").absolute()
    return Wallet(node, account, pace_of(settings, node), state_dir)


def connect(settings: Settings, account: LocalAccount | None = None) -> tuple[Wallet, Escrow]:
    wallet = open_wallet(settings, account)
    return wallet, open_escrow(settings, wallet.node)


def ask_quote(settings: Settings, session: Session) -> Quote:
    server, auditor = (Contact.parse(settings.need(role), role) for role in ("server", "auditor"))
    return session.quote(server, auditor, Wishes(**settings.chosen(*WISHES)))
