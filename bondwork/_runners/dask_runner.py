"""Run tasks on a Dask distributed cluster, which must be the operator's own.

A Dask worker that lacks a task's blobs says so. It is then sent them, and the task is tried again.
"""

import logging
import re
import secrets
import threading
import warnings
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

from bondwork._base import threads
from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._runners import dask_worker
from bondwork._runners.runner import Chunk, Runner
from bondwork._sandbox.wasi.given_files import Contents
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.host import CompileBounds
from bondwork._work.spec import (
    MIB,
    Code,
    MachineFailure,
    MissingBlob,
    blobs_of,
    encode_program,
    program_digest,
)

CONNECT_SECONDS = 5.0
PIECE = 8 * MIB
_COUNT_SECONDS = 5.0
_SHARED_PROGRAMS = 8
_MOST_SUPPLIES = 3  # To one worker, for one task.
_ADDRESS = re.compile(r"(tcp|tls)://([\w.-]+|\[[0-9A-Fa-f:]+\]):[0-9]{1,5}", re.ASCII)

_Tried = tuple[str, ...]  # The workers that have lacked a task's blobs.


class DaskRunner(Runner):
    """One thread sends tasks, and reconnects when the scheduler restarts. Another sends blobs."""

    def __init__(self, address: str, blobs: BlobFolder, bounds: CompileBounds) -> None:
        super().__init__(size=1)
        if not _ADDRESS.fullmatch(address):
            raise BondworkError(f"{address!r} is not a Dask scheduler such as tcp://127.0.0.1:8786")
        self._address, self._blobs, self._bounds = address, blobs, bounds
        self._client = _connect(address)
        self._name = secrets.token_hex(8)
        self._programs: OrderedDict[Code, Any] = OrderedDict()
        self._sending = threading.Lock()
        self._lacking: SimpleQueue[tuple[Chunk[Any], _Tried] | None] = SimpleQueue()
        self._count_threads()
        self._dispatcher = threads.start("dask", self._dispatch)
        threads.start("dask-blobs", self._supply)

    def _make_room(self) -> None:
        """The one dispatcher is enough."""

    def _stop(self) -> None:
        self._lacking.put(None)
        self._dispatcher.join(2)

    def _dispatch(self) -> None:
        while chunk := self._next():
            try:
                self._reconnect()
                self._send(chunk, ())
            except Exception as error:
                chunk.fail(error)
                if self._client.status != "running":
                    self._fail_waiting(error)
        _disconnect(self._client)

    def _reconnect(self) -> None:
        if self._client.status != "running" and not self._closed:
            with self._sending:
                _disconnect(self._client)
                self._programs.clear()
                self._client = _connect(self._address)

    def _send(self, chunk: Chunk[Any], tried: _Tried) -> None:
        items = chunk.items
        if chunk.done():
            return
        with self._sending:
            arguments = self._share(chunk.program), items, self._bounds
            remote = self._client.submit(dask_worker.run_items_v3, *arguments, pure=False)
        # A task that nobody holds is cancelled, and releasing it does not wait for the scheduler.
        if chunk.start(remote.release):
            remote.add_done_callback(partial(self._collect, chunk, tried))
        else:
            remote.release()

    def _share(self, program: Code) -> Any:
        """Send a program to the cluster once, rather than with each of its tasks."""
        shared = self._programs.pop(program, None)
        if shared is None or shared.status not in ("pending", "finished"):
            key = f"program-{program_digest(program).hex()}"
            # As a task and not as scattered data, so that Dask restores it when a worker dies.
            shared = self._client.submit(bytes, encode_program(program), key=key)
        self._programs[program] = shared
        if len(self._programs) > _SHARED_PROGRAMS:
            self._programs.popitem(last=False)
        return shared

    def _collect(self, chunk: Chunk[Any], tried: _Tried, remote: Any) -> None:
        try:
            if not chunk.done():
                worker, reply = remote.result()
                chunk.answer(reply)
        except MissingBlob:
            self._lacking.put((chunk, (*tried, worker)))
        except BaseException as error:  # Dask's errors for a cancelled task are not all Exceptions.
            chunk.fail(error)
        finally:
            remote.release()

    def _supply(self) -> None:
        while True:
            try:
                if (lacking := self._lacking.get(timeout=_COUNT_SECONDS)) is None:
                    return
            except Empty:
                self._count_threads()
                continue
            chunk, tried = lacking
            try:
                if tried.count(worker := tried[-1]) > _MOST_SUPPLIES:
                    raise MachineFailure(
                        f"the Dask worker {worker} does not keep the data it is sent"
                    )
                if not chunk.done():
                    self._send_blobs(blobs_of(chunk.program), worker)
                self._send(chunk, tried)
            except Exception as error:
                chunk.fail(error)

    def _send_blobs(self, blobs: Sequence[Blob], worker: str) -> None:
        def call(function: Any, argument: object) -> Any:
            return self._client.run(function, argument, self._name, workers=[worker])[worker]

        try:
            received = call(dask_worker.received_v2, list(blobs))
            with Contents(self._blobs) as contents:
                for pieces in _batches(contents, zip(blobs, received, strict=True)):
                    call(dask_worker.receive_v2, pieces)
        except (OSError, KeyError):
            if worker in self._client.nthreads():
                raise  # Otherwise it has died, and another can take the task.

    def _count_threads(self) -> None:
        with suppress(Exception):  # The last count stands while the scheduler is away.
            self.size = max(1, sum(self._client.nthreads().values()))

    def _fail_waiting(self, error: Exception) -> None:
        """Spare each queued task its own wait for a scheduler that is down."""
        with self._lock:
            waiting = list(self._open)
        for chunk in waiting:
            chunk.fail(error)


def _batches(
    contents: Contents, received: Iterator[tuple[Blob, int]]
) -> Iterator[list[tuple[Blob, int, bytes]]]:
    """Yield what is still to send, with small blobs together and large ones in pieces."""
    batch, size = [], 0
    for blob, done in received:
        for offset in range(done, blob.size, PIECE):
            piece = bytearray(min(PIECE, blob.size - offset))
            contents.read_into(blob, offset, memoryview(piece))
            batch.append((blob, offset, bytes(piece)))
            if (size := size + len(piece)) >= PIECE:
                yield batch
                batch, size = [], 0
    if batch:
        yield batch


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise BondworkError(
            'Dask is not installed: run pip install ".[dask]" in a clone of Bondwork'
        ) from None
    # Dask logs tracebacks for what this runner reports in one line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Sending large graph")  # A large input has to travel.
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except Exception as error:
        cause = printable(str(error).partition("\n")[0][:200])
        raise MachineFailure(f"cannot reach the Dask scheduler at {address}: {cause}") from None


def _disconnect(client: Any) -> None:
    with suppress(Exception):  # It may be broken already, and there is nothing left to save.
        client.close(timeout=1)
