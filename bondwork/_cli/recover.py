"""Trigger every timeout that is due to this key, and so free its money.

It needs only the key and the chain. Running parties do the same by themselves.
"""

import argparse

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import show_log
from bondwork._base.text import moment, printable
from bondwork._chain.outbox import NoGas
from bondwork._cli.options import (
    NODE,
    SENDING,
    add_json,
    add_key_role,
    add_settings,
    print_json,
    settings_from,
)
from bondwork._config.connect import connect
from bondwork._party.party import Party
from bondwork._party.timeouts import timeouts

EXAMPLE = "bondwork recover --keystore local/client.json"
_PATIENCE_SECONDS = 1800


class _Recovery(Party):
    def has_work(self) -> bool:
        return bool(self.due()) or self.is_sending() or self._tracker.is_searching

    def warn_if_unchecked(self) -> None:
        self._tracker.warn_if_unchecked(", so there may be more to recover")

    def _could_not(self, action: str, error: BondworkError, failures: int) -> None:
        if isinstance(error, NoGas):  # A daemon waits for coins, but here someone waits for us.
            raise error
        super()._could_not(action, error, failures)


def configure(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    add_key_role(parser)
    add_settings(parser, (*NODE, "confirmations", *SENDING))


def run(args: argparse.Namespace) -> None:
    wallet, escrow = connect(settings_from(args, args.role))
    show_log()
    with _Recovery(wallet, escrow) as party:
        party.catch_up()
        before, give_up = party.ledger.free[wallet.address], clock.monotonic() + _PATIENCE_SECONDS
        while party.has_work():
            if clock.monotonic() > give_up:
                raise BondworkError("the timeouts are not confirmed yet: run this again")
            party.turn()
        party.warn_if_unchecked()
        free = party.ledger.free[wallet.address]
        deadline = min((t.deadline for t in timeouts(party.ledger, wallet.address)), default=None)
    if args.json:
        print_json(recovered=free - before, free=free, next_deadline=deadline)
        return
    show = escrow.asset.format
    print(printable(f"Recovered {show(free - before)}; {show(free)} is free to withdraw"))
    if deadline is not None:
        print(f"Tasks are still open; the next deadline is {moment(deadline)}")
