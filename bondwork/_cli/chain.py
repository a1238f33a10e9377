"""Run a local chain on loopback, with a funded key for a client, a server and an auditor.

The keys are saved as keystores with an empty password: never send them real money. The chain
lasts until this command ends.
"""

import argparse
from contextlib import suppress
from functools import partial
from pathlib import Path

from eth_account import Account

from bondwork._base import clock
from bondwork._base.text import table
from bondwork._base.values import whole
from bondwork._chain.node import Node
from bondwork._cli.options import add_flag
from bondwork._config.chain import DEFAULT_PORT
from bondwork._config.keys import load_account, save_keystore
from bondwork._config.settings import ROLES, Settings
from bondwork._local.faucet import ETHER, give
from bondwork._local.node import ALL_KINDS, local_node

EXAMPLE = "bondwork chain --node anvil --block-time 2"
_COINS = 1000


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--node", choices=ALL_KINDS, default=ALL_KINDS[0], help="the node to run (default: ganache)"
    )
    flag = partial(add_flag, parser)
    flag("--port", whole(0, 65535), "to listen on; 0 is any free one", DEFAULT_PORT, "PORT")
    mining = "mine at this interval, as --confirmations needs (default: for each transaction)"
    flag("--block-time", whole(1, 600), mining, metavar="SECONDS")
    flag("--keys", Path, "where the keys go", Path("local"), "DIR")


def run(args: argparse.Namespace) -> None:
    keystores = {role: args.keys / f"{role}.json" for role in ROLES}
    addresses = {role: _address(path) for role, path in keystores.items()}
    with local_node(args.node, args.port, args.block_time or 0) as url:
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
