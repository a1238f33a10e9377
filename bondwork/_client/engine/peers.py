"""One process deals with these servers and auditors, and remembers their latest offers."""

import threading
from typing import NamedTuple

from bondwork._base import clock
from bondwork._chain.escrow import Escrow
from bondwork._chain.wallet import Wallet
from bondwork._party.peer import Contact, Peer
from bondwork._protocol.offers import Offer

OFFER_SECONDS = 5.0
"""No money is locked on the word of an older offer."""


class Heard(NamedTuple):
    """A party gave an offer, or else there was a problem."""

    offer: Offer | None
    problem: str | None
    at: float

    @property
    def age(self) -> float:
        return clock.monotonic() - self.at


class Peers:
    """Threads may share it."""

    def __init__(self, wallet: Wallet, escrow: Escrow) -> None:
        self._account, self._escrow = wallet.account, escrow
        self._lock = threading.Lock()
        self._peers: dict[tuple[str, Contact], Peer] = {}
        self._moved: dict[tuple[str, Contact], Contact] = {}
        self._heard: dict[tuple[str, Contact], Heard] = {}

    def get(self, role: str, contact: Contact) -> Peer:
        with self._lock:
            key = role, self._moved.get((role, contact), contact)
            if key not in self._peers:
                self._peers[key] = Peer(*key, self._escrow, self._account)
            return self._peers[key]

    def try_elsewhere(self, role: str, contact: Contact, url: str | None) -> None:
        """After a failure, go back and forth between a job's URL and the party's latest one.

        The job's own comes first, since anyone can claim an address in an offer.
        """
        with self._lock:
            if not self._moved.pop((role, contact), None) and url:
                self._moved[role, contact] = contact._replace(url=url)

    def ask(self, role: str, contact: Contact) -> Offer:
        """Fetch the offer now."""
        try:
            offer = self.get(role, contact).offer()
        except Exception as error:
            self._heard[role, contact] = Heard(None, str(error), clock.monotonic())
            raise
        for known in (contact, contact._replace(address=offer.address)):
            self._heard[role, known] = Heard(offer, None, clock.monotonic())
        return offer

    def heard(self, role: str, contact: Contact) -> Heard | None:
        """Give what the party said lately, if it was asked."""
        found = self._heard.get((role, contact))
        return found if found and found.age <= OFFER_SECONDS else None
