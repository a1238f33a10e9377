"""Lets the threads of the routes at a party's state, without ever waiting for the node."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bondwork._base import clock
from bondwork._party.party import Party
from bondwork._protocol.ledger import Entry


class NotYet(Exception):
    """The party has not seen on the chain what a request speaks of, or cannot yet decide on it."""


class NoRoom(Exception):
    """The party stores all that its operator allows."""


class Access:
    def __init__(self, party: Party) -> None:
        self._party, self._look_at = party, {True: 0.0, False: 0.0}

    @contextmanager
    def serving(self) -> Iterator[None]:
        try:
            with self._party.lock:
                if not self._party.is_current:
                    raise NotYet
                yield
        except NotYet:
            self.look_soon()
            raise

    def look_soon(self, is_in_doubt: bool = True) -> None:
        """Have the chain looked at, but once in a `poll` at most, whatever strangers ask."""
        if (now := clock.monotonic()) >= self._look_at[is_in_doubt]:
            self._look_at[is_in_doubt] = now + self._party.wallet.pace.poll
            (self._party.doubt if is_in_doubt else self._party.stop_waiting)()

    def allows(self, sender: str, entry: Entry) -> bool:
        """Whether `sender` may bring the task's input, and ask about it."""
        party, parties = self._party, entry.parties
        if getattr(parties, party.role) != party.address:
            return False
        if entry.is_metered:
            # The client has no part in the audit, and could learn of its items by watching it.
            return sender == (parties.client if party.role == "server" else parties.server)
        return sender == parties.client or (sender == parties.server and entry.audit is not None)

    def entries(self, sender: str, asked: Iterable[bytes]) -> list[Entry]:
        entries = [self._party.ledger.tasks.get(task) for task in asked]
        if None in entries:
            self.look_soon()
        return [entry for entry in entries if entry and self.allows(sender, entry)]
