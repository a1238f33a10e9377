"""The running client makes its requests to peers in the background."""

import threading
from collections.abc import Callable, Hashable
from typing import TypeVar

from bondwork._client.engine.peers import Peers
from bondwork._client.store.attempt import Attempt
from bondwork._client.store.store import Store
from bondwork._party.background import Background
from bondwork._party.peer import Contact, Peer

Answer = TypeVar("Answer")


def contact_of(task: Attempt, role: str) -> Contact:
    return task.deal.server(task.server) if role == "server" else task.deal.auditor


class Requests:
    """One request runs at a time for each `topic` and peer."""

    def __init__(self, store: Store, peers: Peers, wake: threading.Event) -> None:
        self._store, self.peers = store, peers
        self._background = Background(wake)
        self.troubles: dict[str | None, str] = {}
        """This says why the last request to each address failed, if it did."""

    def collect(self) -> None:
        self._background.collect()

    def is_free(self, topic: Hashable, role: str, contact: Contact) -> bool:
        return self._background.is_free((topic, role, contact))

    def lasts(self, topic: Hashable, role: str, contact: Contact) -> bool:
        return self._background.lasts((topic, role, contact))

    def run(
        self,
        topic: Hashable,
        role: str,
        contact: Contact,
        ask: Callable[[Peer], Answer],
        done: Callable[[Answer], bool],
    ) -> None:
        """`done` runs on the client's thread, and says whether the answer was of use."""
        peer = self.peers.get(role, contact)

        def answered(answer: Answer) -> bool:
            self.troubles.pop(contact.address, None)
            return done(answer)

        def failed(error: Exception) -> None:
            self.troubles[contact.address] = str(error)
            # Whatever now has the old URL may answer in any way.
            if peer is self.peers.get(role, contact):
                latest = self._store.peers.url(role, contact.address)
                self.peers.try_elsewhere(role, contact, latest)

        self._background.run((topic, role, contact), lambda: ask(peer), answered, failed)
