"""Run tasks in a pool of worker processes on this machine."""

from contextlib import suppress
from functools import partial

from bondwork._base import clock, threads
from bondwork._runners.runner import Runner
from bondwork._runners.worker import GRACE_SECONDS, Worker
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import CompileBounds


class LocalRunner(Runner):
    """Each worker process starts when it is first needed, and is fed by a thread of its own."""

    def __init__(self, size: int, blobs: BlobFolder, bounds: CompileBounds) -> None:
        super().__init__(size)
        self._blobs, self._bounds = blobs, bounds
        self._workers: dict[Worker, threads.Running[None]] = {}

    def _make_room(self) -> None:
        if len(self._workers) < min(self.size, len(self._open)):
            worker = Worker(self._blobs, self._bounds)
            self._workers[worker] = threads.start("worker", self._feed, worker)

    def _stop(self) -> None:
        for worker in self._workers:
            worker.kill()
        for thread in self._workers.values():
            thread.join(5)

    def _feed(self, worker: Worker) -> None:
        while chunk := self._next():
            items = chunk.items
            if chunk.start(partial(_interrupt_soon, worker, items)):
                try:
                    chunk.answer(worker.run(chunk.program, items))
                except Exception as error:
                    chunk.fail(error)
        worker.reap()


def _interrupt_soon(worker: Worker, items: bytes) -> None:
    def interrupt() -> None:
        clock.sleep(GRACE_SECONDS)
        worker.interrupt(items)

    with suppress(RuntimeError):  # With no thread to spare, the task runs to its end.
        threads.start("interrupt", interrupt)
