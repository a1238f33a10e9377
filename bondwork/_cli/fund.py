"""Move money from a key's wallet into its balance in the escrow.

A client's balance pays for tasks, and a server's backs its deposits.
"""

import argparse

from bondwork._base.text import printable
from bondwork._cli.options import AMOUNT_HELP, NODE, SENDING, add_settings, settings_from
from bondwork._config.connect import connect

EXAMPLE = "bondwork fund 0.5ether --keystore local/client.json"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("amount", metavar="AMOUNT", help=AMOUNT_HELP)
    add_settings(parser, (*NODE, *SENDING), role=True)


def run(args: argparse.Namespace) -> None:
    wallet, escrow = connect(settings_from(args, args.role))
    amount, show = escrow.asset.parse(args.amount), escrow.asset.format
    if (balance := wallet.fund(escrow, amount)) is None:
        print(printable(f"{wallet.address} has paid {show(amount)} into the escrow"))
    else:
        print(printable(f"{wallet.address} has {show(balance)} free in the escrow"))
