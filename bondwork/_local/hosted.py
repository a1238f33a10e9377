"""Run a server or an auditor on threads of this process, and stop and start it again."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

from aiohttp.typedefs import Middleware

from bondwork._base import threads
from bondwork._base.network.listen import listening
from bondwork._daemon.routes import Daemon, application
from bondwork._party.peer import Contact

Report = Callable[[BaseException], None]


@contextmanager
def repeating(name: str, turn: Callable[[], object], report: Report) -> Iterator[None]:
    """Call `turn` again and again on a thread. `report` gets what stops it, if anything does."""
    stop = threading.Event()

    def run() -> None:
        try:
            while not stop.is_set():
                turn()
        except Exception as error:
            report(error)

    thread = threads.start(name, run)
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Hosted:
    """`middlewares` see each request before the daemon's routes do."""

    def __init__(
        self, daemon: Daemon, report: Report, middlewares: Sequence[Middleware] = ()
    ) -> None:
        self._daemon, self._report, self._middlewares = daemon, report, middlewares
        self._running: ExitStack | None = None
        self.contact = Contact("", daemon.party.address)
        self.start()

    def start(self) -> None:
        """Listen on a free port at first, and from then on at the same URL."""
        if self._running:
            return
        party, app = self._daemon.party, application(self._daemon)
        app.middlewares.extend(self._middlewares)
        party.step()
        with ExitStack() as stack:
            stack.enter_context(repeating(party.role, party.turn, self._report))
            url = stack.enter_context(listening(app, port=urlsplit(self.contact.url).port or 0))
            self.contact, self._running = Contact(url, party.address), stack.pop_all()

    def stop(self) -> None:
        running, self._running = self._running, None
        if running:
            running.close()
