"""This module fetches outputs, and keeps those that the chain vouches for."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from hashlib import sha256
from typing import NamedTuple

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._client.engine import reveal, settling, settling_rules
from bondwork._client.engine.delivering import by_contact
from bondwork._client.engine.requests import Requests, contact_of
from bondwork._client.store import packed
from bondwork._client.store.attempt import ON_CHAIN, Attempt, State
from bondwork._client.store.estimate import Billed
from bondwork._client.store.store import Store
from bondwork._party.connection import Rejected, Unreachable
from bondwork._party.peer import Peer
from bondwork._programs.outputs import succeeded
from bondwork._protocol import bundles
from bondwork._protocol.ledger import Ledger
from bondwork._protocol.metering.bill import Bill, checked
from bondwork._protocol.metering.listing import FalseListing
from bondwork._protocol.outline import Outline
from bondwork._work.blobs import Blob, BlobFolder, DamagedBlob
from bondwork._work.spec import MAX_OUTPUT, OK_PREFIX, Limits, Output

_PAGE_PAUSES = (0.5, 2, 5, 15)
_SERVER_FIRST_SECONDS = 2.0
"""The server has this long to hand over a metered bundle, before the auditor is asked too."""


class _Fetched(NamedTuple):
    """A peer gave this for a task. `hash` is None if it is no output at all."""

    hash: bytes | None
    data: bytes = b""
    packed: Blob | None = None
    billed: Billed | None = None
    failed: int = 0
    """The program failed on this many items of a bundle."""


class _NotYet(Exception):
    """The peer does not have all of a bundle's outputs to give."""


class Outputs:
    def __init__(
        self, store: Store, requests: Requests, missed_deadline: Callable[[Attempt, str], None]
    ) -> None:
        self._store, self._requests, self._missed_deadline = store, requests, missed_deadline
        self._owed_since: dict[bytes, float] = {}
        self._ledger, self._now = Ledger(), 0.0
        self._corrupt: set[bytes] = set()

    def may_come(self, task: Attempt) -> bool:
        """Say whether the server may yet hand over the output that it committed to."""
        claim = self._ledger.tasks[task.id].claim
        # A metered bundle has no reveal to wait for them, and they come only after its match.
        if claim is None or task.meter or task.id in self._corrupt:
            return False
        return not reveal.commits_to(task.id, claim.result.commitment, task.output)

    def is_arriving(self, task: Attempt) -> bool:
        """Say whether the auditor is in the middle of handing over a bundle's outputs."""
        return self._requests.lasts(("items", task.id), "auditor", task.deal.auditor)

    def look_at(self, ledger: Ledger, now: float) -> None:
        self._ledger, self._now = ledger, now
        self._corrupt &= ledger.tasks.keys()

    def tend(self, released: list[Attempt], owed: list[Attempt]) -> None:
        wanted = {"server": list(filter(self.may_come, released)), "auditor": []}
        now, since = clock.monotonic(), self._owed_since
        self._owed_since = since = {task.id: since.get(task.id, now) for task in owed if task.meter}
        for task in owed:
            if (receipt := task.ending) and not settling_rules.stands(task, receipt, task.output):
                is_early = task.meter and now < since[task.id] + _SERVER_FIRST_SECONDS
                for role in settling_rules.sources(task, receipt)[: 1 if is_early else None]:
                    wanted[role].append(task)
        for role, tasks in wanted.items():
            for contact, own in by_contact(role, (t for t in tasks if not t.items)).items():
                ask = partial(_fetch_plain, [task.id for task in own])
                self._requests.run("download", role, contact, ask, self._take)
            for task in (task for task in tasks if task.items):
                self._download_bundle(role, task)

    def _download_bundle(self, role: str, task: Attempt) -> None:
        topic, contact = ("items", task.id), contact_of(task, role)
        if self._requests.is_free(topic, role, contact):
            try:
                work = packed.outline(self._store.works, task)
            except DamagedBlob as error:
                if task.meter:  # No bill can be checked without it.
                    warn(str(error))
                    return
                work = Outline.of_program(b"", Limits(output=MAX_OUTPUT))
            ask = partial(_fetch_bundle, task, work, self._store.works.files)
            self._requests.run(topic, role, contact, ask, self._take)

    def _take(self, fetched: Mapping[bytes, _Fetched]) -> bool:
        """Say whether any was sound."""
        if not fetched:
            return False
        with self._store.transaction():
            return any([self._take_one(task, found) for task, found in fetched.items()])  # noqa: C419

    def _take_one(self, id: bytes, found: _Fetched) -> bool:
        store, entry = self._store, self._ledger.tasks.get(id)
        task = store.tasks.find(id)
        if found.packed and not store.works.files.find(found.packed):
            return False  # A void bundle had the same outputs, and they were deleted with it.
        if task and task.state == State.OWED and (receipt := task.ending):
            if not settling_rules.stands(task, receipt, found.hash):
                warn("an output was handed over that is not the one on the chain: asking again")
                return False
            if billed := found.billed:
                task = store.tasks.change(task, billed_text=json.dumps(billed))
                if not billed.is_explained:
                    self._missed_deadline(task, "ended a bundle early for no reason")
            settling.advance(store, self._keep(task, found), self._now)
            return True
        if not (task and entry and entry.claim):
            if task and found.packed and not task.packed:  # It came too late to be wanted.
                store.delete_unused(found.packed.hash)
            return False
        is_sound = reveal.commits_to(id, entry.claim.result.commitment, found.hash)
        # In another state, a deep reorg has opened the task again, and its result is handed out.
        if is_sound and task.state in ON_CHAIN:
            self._keep(task, found)
        else:
            self._corrupt.add(id)
        return is_sound

    def _keep(self, task: Attempt, found: _Fetched) -> Attempt:
        file, size = found.packed or (None, None)
        output = found.hash if file else self._store.works.put(found.data)
        failed = found.failed if file else _count_failed(task, [found.data])
        return self._store.tasks.change(
            task, output=output, packed=file, packed_size=size, failed=failed
        )


def _count_failed(task: Attempt, outputs: list[bytes]) -> int:
    others = (output for output in outputs if not output.startswith(OK_PREFIX))
    return sum(not succeeded(Output.decode(output), task.deal.ok_exit) for output in others)


def _fetch_plain(tasks: list[bytes], peer: Peer) -> dict[bytes, _Fetched]:
    return {
        task: _Fetched(sha256(data).digest() if _is_output(data) else None, data)
        for task, data in peer.download(tasks).items()
    }


def _is_output(data: bytes) -> bool:
    try:
        Output.decode(data)
    except BondworkError:
        return False
    return True


def _fetch_bundle(
    task: Attempt, work: Outline, files: BlobFolder, peer: Peer
) -> dict[bytes, _Fetched]:
    """The pages go into a file, since a bundle's outputs need not fit in memory."""
    hashes, failed = bytearray(), []

    def pages(bill: Bill | None, page: bytes) -> Iterator[bytes]:
        count = len(bill.lines) if bill else task.items
        yield bundles.pack([bill.encode()] if bill else [])
        while page:
            first = len(hashes) // 32
            outputs = bill.read_page(first, page) if bill else _read_page(page, count - first, work)
            hashes.extend(bundles.output_hashes(outputs))
            failed.append(_count_failed(task, outputs))
            yield page
            if len(hashes) == 32 * count:
                return
            page = _next_page(peer, task.id, len(hashes) // 32)
        raise _NotYet

    try:
        bill = _fetch_bill(task, work, peer) if task.meter else None
        file = files.put(pages(bill, peer.items(task.id, 0)))
    except _NotYet:
        return {}
    except FalseListing:
        return {task.id: _Fetched(None)}
    found = _Fetched(None, packed=file, failed=sum(failed))
    if bill is None:
        return {task.id: found._replace(hash=bundles.outputs_root(bytes(hashes)))}
    timing = task.timing
    is_explained = bill.is_explained(timing.seconds_left, timing.release_window, timing.fuel_rate)
    return {task.id: found._replace(hash=bill.root, billed=Billed.of(bill, is_explained))}


def _fetch_bill(task: Attempt, work: Outline, peer: Peer) -> Bill:
    receipt = task.ending
    assert receipt and task.commitment
    if (data := peer.bill(task.id)) is None:
        raise _NotYet
    bill = checked(work, data, task.id, task.commitment, receipt.wage, receipt.audit_fee)
    assert isinstance(bill, Bill)
    return bill


def _read_page(page: bytes, most: int, work: Outline) -> list[bytes]:
    """An unmetered bundle's client has no listing, and checks the hashes once it has them all."""
    with suppress(BondworkError):
        if bundles.are_outputs(outputs := bundles.unpack(page, most), work.limits):
            return outputs
    raise FalseListing("the outputs are malformed")


def _next_page(peer: Peer, task: bytes, first: int) -> bytes:
    """One failed request must not cost all the pages before it."""
    for pause in _PAGE_PAUSES:
        with suppress(Unreachable, Rejected):
            return peer.items(task, first)
        clock.sleep(pause)
    return peer.items(task, first)
