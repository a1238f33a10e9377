"""The auditors that a server works with: where each is, and what it last offered."""

import sqlite3
from collections.abc import Sequence

from eth_account.signers.local import LocalAccount

from bondwork._base import clock
from bondwork._chain.escrow import Escrow
from bondwork._party.background import Cached
from bondwork._party.peer import Contact, Peer
from bondwork._protocol.offers import Offer

_FRESH_SECONDS, _BUSY_SECONDS, _IDLE_SECONDS = 2, 10, 900
_WAIT_SECONDS, _MEET_SECONDS = 1, 40


class ListedAuditor:
    def __init__(self, contact: Contact, escrow: Escrow, account: LocalAccount) -> None:
        self._escrow, self._account = escrow, account
        self.peer = Peer("auditor", contact, escrow, account)
        self.offer = Cached(self._fetch)

    @property
    def away_for(self) -> float:
        """It has not answered for so many seconds."""
        since = self.offer.failing_since
        return 0.0 if since is None else clock.monotonic() - since

    def _fetch(self) -> Offer:
        offer = self.peer.offer()
        if self.peer.contact.address is None:
            # An address that was once learnt stays: whoever takes over the URL is no auditor.
            contact = self.peer.contact._replace(address=offer.address)
            self.peer = Peer("auditor", contact, self._escrow, self._account)
        return offer


def _terms(offer: Offer) -> object:
    return offer.address, offer.tariff, offer.engine, offer.servers, offer.storage


class Auditors:
    """Only `remember` needs the party's lock."""

    def __init__(
        self,
        contacts: Sequence[Contact],
        escrow: Escrow,
        account: LocalAccount,
        database: sqlite3.Connection,
    ) -> None:
        self._database = database
        self._listed = [ListedAuditor(one, escrow, account) for one in dict.fromkeys(contacts)]
        self._known = {
            address: Peer("auditor", Contact(url, address), escrow, account)
            for address, url in database.execute("SELECT address, url FROM auditors")
        }

    @property
    def addresses(self) -> tuple[str, ...]:
        known = (one.peer.contact.address for one in self._listed)
        return tuple(dict.fromkeys(address for address in known if address))

    def find(self, address: str) -> ListedAuditor | None:
        """Of several entries for one address, this picks one that answers."""
        found = [one for one in self._listed if one.peer.contact.address == address]
        return min(found, key=lambda one: (one.away_for, not one.offer.value), default=None)

    def unmet(self) -> list[ListedAuditor]:
        """These have a bare URL and have not answered, and so could have any address."""
        return [one for one in self._listed if one.peer.contact.address is None]

    def situation(self, patience: float) -> object:
        """This stays equal for as long as nothing changes that a held task could be refused for."""
        return [
            (one.away_for >= patience, offer and _terms(offer))
            for one in self._listed
            for offer in [one.offer.value]
        ]

    def peer(self, address: str) -> Peer | None:
        listed = self.find(address)
        return listed.peer if listed else self._known.get(address)

    def meet(self) -> None:
        """Fetch their offers now. One that is away is asked again later."""
        self._refresh(0, _MEET_SECONDS)

    def freshen(self) -> None:
        """Call this before taking a task on an offer's terms. It waits for no slow auditor."""
        self._refresh(_FRESH_SECONDS, _WAIT_SECONDS)

    def keep_track(self, is_busy: bool) -> None:
        for one in self._listed:
            offer = one.offer.value
            is_well = offer and not offer.unavailable and not one.away_for
            usual = _BUSY_SECONDS if is_busy else _IDLE_SECONDS
            one.offer.refresh(usual if is_well else _FRESH_SECONDS)

    def remember(self) -> None:
        for address in self.addresses:
            peer, known = self.peer(address), self._known.get(address)
            if peer and (known is None or known.contact != peer.contact):
                row = (address, peer.contact.url)
                self._database.execute("REPLACE INTO auditors VALUES (?, ?)", row)
                self._known[address] = peer

    def _refresh(self, max_age: float, patience: float) -> None:
        for one in self._listed:
            one.offer.refresh(max_age)
        for one in self._listed:
            # One that hangs must not slow the tasks of the others time and again.
            if one.away_for < _BUSY_SECONDS:
                one.offer.wait(patience)
