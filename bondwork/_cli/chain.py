"""Run a local chain on loopback, with a funded key for a client, a server and an auditor.

The keys are saved as keystores with an empty password: never send them real money. The chain
lasts until this command ends.
"""

import argparse
from contextlib import suppress
from pathlib import Path

from eth_account import Account

from bondwork._base import clock
from bondwork._base.text import table
from bondwork._base.values import whole
from bondwork._chain.node import Node
from bondwork._config.chain import DEFAULT_PORT
from bondwork._config.keys import load_account
from bondwork._config.settings import ROLES, Settings
from bondwork._local.faucet import ETHER, give
from bondwork._local.keystores import save_keystore
from bondwork._local.node import ALL_KINDS, local_node

EXAMPLE = "bondwork chain --node anvil --block-time 2"
_COINS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--node", choices=ALL_KINDS, default=ALL_KINDS[0], help="the node to run (default: ganache)"
    )
    add(
        "--port",
        type=whole(0, 65535),
        default=DEFAULT_PORT,
        help="to listen on; 0 is any free one (default: 8545)",
    )
    add(
        "--block-time",
        type=whole(1, 600),
        default=0,
        metavar="SECONDS",
        help="mine at this interval, as --confirmations needs (default: for each transaction)",
    )
    add(
        "--keys",
        type=Path,
        default=Path("local"),
        metavar="DIR",
        help="where the keys go (default: local)",
    )


def run(args: argparse.Namespace) -> None:
    keystores = {role: args.keys / f"{role}.json" for role in ROLES}
    addresses = {role: _address(path) for role, path in keystores.items()}
    with local_node(args.node, args.port, args.block_time) as url:
        node = Node(url)
        give(node, dict.fromkeys(addresses.values(), _COINS * ETHER))
        rows = [(role, addresses[role], f"{_COINS} ether", keystores[role]) for role in ROLES]
        print(table(("key", "address", "wallet", "keystore"), rows, "<<><"))
        with suppress(KeyboardInterrupt):
            print(f"\nThe chain is ready at {url}; Ctrl-C ends it", flush=True)
            # Asking tells us if the node dies.
            while node.block():
                clock.sleep(2)


def _address(path: Path) -> str:
    """Return the address of the key at `path`, which is made if it is not there."""
    if not path.exists():
        save_keystore(path, Account.create())
    return str(load_account(Settings({"keystore": path})).address)
