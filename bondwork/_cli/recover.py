"""Trigger every timeout that is due to this key, and so free its money.

It needs only the key and the chain. Running parties do the same by themselves.
"""

import argparse

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import show_log
from bondwork._base.text import moment, printable
from bondwork._cli.options import NODE, SENDING, add_json, add_settings, print_json, settings_from
from bondwork._config.connect import connect
from bondwork._party.party import Party
from bondwork._party.timeouts import timeouts

EXAMPLE = "bondwork recover --keystore local/client.json"
_PATIENCE_SECONDS = 1800


def configure(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    add_settings(parser, (*NODE, "confirmations", *SENDING), role=True)


def run(args: argparse.Namespace) -> None:
    wallet, escrow = connect(settings_from(args, args.role))
    show_log()
    with Party(wallet, escrow, waits_for_gas=False) as party:
        party.catch_up()
        before, give_up = party.ledger.free[wallet.address], clock.monotonic() + _PATIENCE_SECONDS
        while party.due() or party.is_sending() or party.tracker.is_searching:
            if clock.monotonic() > give_up:
                raise BondworkError("the timeouts are not confirmed yet: run this again")
            party.turn()
        party.tracker.warn_if_unchecked(", so there may be more to recover")
        free = party.ledger.free[wallet.address]
        deadline = min((t.deadline for t in timeouts(party.ledger, wallet.address)), default=None)
    if args.json:
        print_json(recovered=free - before, free=free, next_deadline=deadline)
        return
    show = escrow.asset.format
    print(printable(f"Recovered {show(free - before)}; {show(free)} is free to withdraw"))
    if deadline is not None:
        print(f"Tasks are still open; the next deadline is {moment(deadline)}")
