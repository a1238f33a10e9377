"""Move money from a key's balance in the escrow to a wallet.

What is locked in open tasks stays: `bondwork status` shows it.
"""

import argparse

from bondwork._base.addresses import checked_address
from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._cli.options import AMOUNT_HELP, NODE, SENDING, add_settings, settings_from
from bondwork._config.connect import connect

EXAMPLE = "bondwork withdraw --keystore local/client.json"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("amount", metavar="AMOUNT", nargs="?", help=f"{AMOUNT_HELP} (default: all)")
    parser.add_argument("--to", metavar="ADDRESS", help="the receiver (default: the key itself)")
    add_settings(parser, (*NODE, *SENDING), role=True)


def run(args: argparse.Namespace) -> None:
    receiver = checked_address(args.to, "--to") if args.to else None
    wallet, escrow = connect(settings_from(args, args.role))
    show, balance = escrow.asset.format, escrow.balance(wallet.address)
    unfinished = wallet.unfinished_withdrawals(escrow, receiver)
    amount = next(iter(unfinished), balance)
    if args.amount is not None:
        amount = escrow.asset.parse(args.amount)
    if amount > balance and amount not in unfinished:
        raise BondworkError(f"{wallet.address} has only {show(balance)} free in the escrow")
    if amount:
        wallet.withdraw(escrow, amount, receiver)
        print(printable(f"Withdrew {show(amount)} to {receiver or wallet.address}"))
    else:
        print(f"{wallet.address} has nothing free in the escrow")
