"""Brings auditors what their audits need, on threads that no slow node or other client holds up."""

import math
import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bondwork._base import clock, threads
from bondwork._base.log import warn
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.packed_inputs import PackedInputs, is_sound
from bondwork._party.background import warn_of
from bondwork._party.connection import Rejected
from bondwork._party.peer import Peer
from bondwork._party.retry import Retries
from bondwork._protocol import bundles, merkle, messages
from bondwork._protocol.bundles import SERVER_ANSWERS_BY, AnyWork
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import Evidence, Needs, Page, ProvenInput
from bondwork._server.audit_source import AuditSource
from bondwork._server.uplink import LAST, Uplink
from bondwork._work.blobs import Blob, BlobFolder, DamagedBlob

_REST_SECONDS, _CHECK_SECONDS, _REFUSED_SECONDS = 0.05, 2.0, 30.0
_BLIND_SECONDS = 10
_ADMISSION_SECONDS = 0.5


class Lane(NamedTuple):
    """The tasks of a lane may wait for each other. Only a released bundle's has a `window`."""

    sender: type["_Sender"]
    auditor: str
    client: str
    window: int = 0


class Owed(NamedTuple):
    audited: Sequence[bytes]
    """These are under audit, or wait to be admitted to one. The most urgent comes first."""
    released: Sequence[bytes]
    """The audit of these bundles could open while the server's node tells it nothing."""
    due: Mapping[bytes, float]
    """The evidence for each audited bundle must be there by then, on the chain's clock."""


class Handover:
    def __init__(
        self, source: AuditSource, peer_of: Callable[[str], Peer | None], poll: float
    ) -> None:
        self.source, self.peer_of, self.uplink = source, peer_of, Uplink()
        self._senders: dict[Lane, _Sender] = {}
        self._poll, self._seen_at = poll, 0.0

    def is_blind(self) -> bool:
        """Whether an audit may have opened unseen."""
        return clock.monotonic() - self._seen_at > _BLIND_SECONDS + self._poll

    def is_behind(self, now: float) -> bool:
        """Whether an audit still needs evidence with half of its window gone, by the chain's clock.

        Newer bundles with shorter windows would always go first, so none may be released.
        """
        return any(
            now > due - lane.window * (SERVER_ANSWERS_BY - 1 / 2)
            for lane, sender in self._senders.items()
            if (due := sender.sending_for) is not None
        )

    def tend(
        self, held: Iterable[OpenTask], sent: Collection[bytes] = (), seen_at: float = 0.0
    ) -> None:
        """The chain was read at `seen_at`. Releases of `sent` may be mined before the next call."""
        owed = _by_lane(held, sent)
        for lane in self._senders.keys() - owed.keys():
            self._senders.pop(lane).stop()
        for lane, tasks in owed.items():
            if lane not in self._senders:
                sender = self._senders[lane] = lane.sender(self)
                threads.start("handover", sender.work, lane.auditor)
            self._senders[lane].assign(tasks)
        self._seen_at = seen_at


def _by_lane(tasks: Iterable[OpenTask], sent: Collection[bytes]) -> dict[Lane, Owed]:
    lanes: defaultdict[Lane, list[Entry]] = defaultdict(list)
    for held in tasks:
        entry = held.entry
        client, _, auditor = entry.parties
        if held.is_bundle and (entry.claim or entry.id in sent):
            window = max(entry.batch.terms.audit_window, 1)
            lanes[Lane(_BundleSender, auditor, client, window)].append(entry)
        elif entry.audit:
            lanes[Lane(_InputSender, auditor, client)].append(entry)
        elif held.stage is Stage.HELD and not held.is_admitted:
            lanes[Lane(_AdmissionSender, auditor, client)].append(entry)
    owed = {}
    for lane, entries in lanes.items():
        if lane.sender is _AdmissionSender:
            owed[lane] = Owed([entry.id for entry in entries], (), {})
            continue
        audits = [entry.audit for entry in entries if entry.audit]
        audits.sort(key=lambda one: (not lane.window and not one.audit.drawn, one.verdict_by))
        released = [entry.id for entry in entries if not entry.audit]
        spare = lane.window * (1 - SERVER_ANSWERS_BY)
        due = {one.audit.task: one.verdict_by - spare for one in audits if lane.window}
        owed[lane] = Owed([one.audit.task for one in audits], released, due)
    return owed


class _PacedFiles(BlobFolder):
    """It lets more urgent evidence pass between the pieces of a file."""

    def __init__(self, files: BlobFolder, wait: Callable[[], None]) -> None:
        super().__init__(files.folder)
        self._files, self._wait = files, wait

    def find(self, blob: Blob) -> Path | None:
        return self._files.find(blob)

    def read_piece(self, blob: Blob, offset: int, size: int) -> bytes:
        self._wait()
        return super().read_piece(blob, offset, size)


class _Sender(ABC):
    def __init__(self, handover: Handover) -> None:
        self._handover, self._source, self._files = handover, handover.source, handover.source.files
        self._uplink, self._deadline = handover.uplink, LAST
        self._owed = Owed((), (), {})
        self.sending_for: float | None = None
        """The evidence that is being sent, or waits for the link, is due then."""
        self._retries: Retries[bytes] = Retries(first=_REST_SECONDS, longest=_CHECK_SECONDS)
        self._news, self._is_stopped = threading.Event(), False

    def assign(self, owed: Owed) -> None:
        if owed != self._owed:
            self._owed = owed
            self._news.set()

    def stop(self) -> None:
        self._is_stopped = True
        self._news.set()

    def work(self, auditor: str) -> None:
        while not self._is_stopped:
            self._news.clear()
            try:
                if (peer := self._handover.peer_of(auditor)) and self._try(peer):
                    continue
            except Exception as error:
                warn_of(error)
            finally:
                self._uplink.leave(self)
            self._news.wait(_REST_SECONDS if self._owed.audited else _CHECK_SECONDS)

    def _try(self, peer: Peer) -> bool:
        try:
            return self._step(peer)
        except Rejected as error:
            if error.status == 401:  # Evidence that is refused as expired would count as silence.
                peer.follow_clock()
            raise

    @abstractmethod
    def _step(self, peer: Peer) -> bool:
        """Make a request if one is due, and say whether the next may be due at once."""

    def _take_link(self) -> None:
        self._uplink.take(self, self._deadline)

    def _upload(self, peer: Peer, tasks: Iterable[bytes]) -> messages.Answers:
        def held() -> Iterator[tuple[bytes, AnyWork]]:
            return ((task, work) for task in tasks if (work := self._source.work_of(task)))

        self._take_link()
        works = peer.pack(held())
        try:
            answers = peer.upload(works, _PacedFiles(self._files, self._take_link))
        except (DamagedBlob, Rejected) as error:
            if isinstance(error, DamagedBlob) or error.status == 400:
                self._check_files(works)
            raise
        for refusal in filter(None, answers.values()):
            warn(f"the auditor refused a task: {refusal.reason}")
        return answers

    def _check_files(self, works: dict[bytes, AnyWork]) -> None:
        blobs = {blob for work in works.values() for blob in bundles.blobs_of(work)}
        damaged = {blob for blob in blobs if not is_sound(self._files, blob)}
        for task, work in works.items():
            if not damaged.isdisjoint(bundles.blobs_of(work)):
                error = DamagedBlob("the state is damaged: a file fails its hash")
                self._source.found_damaged(task, error)


class _InputSender(_Sender):
    """It hands over the inputs of plain tasks, and again if the auditor loses them."""

    def __init__(self, handover: Handover) -> None:
        super().__init__(handover)
        self._again_at: dict[bytes, float] = {}
        self._check_at = 0.0

    def _step(self, peer: Peer) -> bool:
        audited, now = self._owed.audited, clock.monotonic()
        self._again_at = {t: at for t in audited if (at := self._again_at.get(t, 0.0)) > now}
        due = [task for task in audited if task not in self._again_at]
        if due and self._retries.ready(b""):
            self._retries.failed(b"")
            if answers := self._upload(peer, due):
                self._retries.succeeded(b"")
                self._check_at = now + _CHECK_SECONDS
            for task, refusal in answers.items():
                self._again_at[task] = now + (_REFUSED_SECONDS if refusal else math.inf)
            return bool(answers)
        if self._again_at and now >= self._check_at:
            self._check_at = now + _CHECK_SECONDS
            for task, state in (peer.states(list(self._again_at)) or {}).items():
                # A client may have had it refused, by sending another input.
                if state.stage in ("missing", "refused") and self._again_at[task] == math.inf:
                    del self._again_at[task]
        return False


class _AdmissionSender(_Sender):
    """It brings the auditor metered bundles that have not started, and waits for its word."""

    def __init__(self, handover: Handover) -> None:
        super().__init__(handover)
        self._retries = Retries(first=_REST_SECONDS / 4, longest=_ADMISSION_SECONDS)
        self._uploaded: set[bytes] = set()

    def _step(self, peer: Peer) -> bool:
        self._uploaded.intersection_update(self._owed.audited)
        due = list(filter(self._retries.ready, self._owed.audited))
        for task in due:
            self._retries.failed(task)
        if new := [task for task in due if task not in self._uploaded]:
            for task, refusal in self._upload(peer, new).items():
                if refusal is None:
                    self._uploaded.add(task)
                elif refusal.code != messages.BUSY:
                    self._source.admit(task, refusal)
        asked = [task for task in due if task in self._uploaded]
        for task, state in ((asked and peer.states(asked)) or {}).items():
            if state.stage == "missing" or (state.refusal and state.refusal.code == messages.BUSY):
                self._uploaded.discard(task)
            elif state.stage in ("computed", "refused"):
                self._source.admit(task, state.refusal)
        return False


class _BundleSender(_Sender):
    """It asks what each audit needs, and brings it, until the verdict."""

    def __init__(self, handover: Handover) -> None:
        super().__init__(handover)
        self._tried_at: dict[bytes, float] = {}
        self._proofs: tuple[PackedInputs, merkle.Tree] | None = None

    def _step(self, peer: Peer) -> bool:
        audited, released, due = self._owed
        tasks = [*audited, *(released if self._handover.is_blind() else ())]
        self._tried_at = {task: self._tried_at.get(task, 0.0) for task in tasks}
        ready = filter(self._retries.ready, tasks)
        if (task := min(ready, key=self._tried_at.__getitem__, default=None)) is None:
            return False
        # An audit that opened unseen may be due at any moment.
        self._deadline = due.get(task, 0.0)
        try:
            last, needs = None, peer.audit(Evidence(task))
            while needs and needs != last and not self._is_stopped:
                self.sending_for = due.get(task) if needs != Needs() else None
                if (evidence := self._evidence(peer, task, needs)) is None:
                    break
                self._take_link()
                last, needs = needs, peer.audit(evidence)
        except DamagedBlob as error:
            self._source.found_damaged(task, error)
        finally:
            self._proofs, self._tried_at[task], self.sending_for = None, clock.monotonic(), None
            self._retries.failed(task)
        return True

    def _evidence(self, peer: Peer, task: bytes, needs: Needs) -> Evidence | None:
        if needs.bundle:
            return Evidence(task) if self._upload(peer, [task]) else None
        if needs.hashes:
            hashes = self._source.listing_of(task)
            return Evidence(task, hashes=hashes) if hashes else None
        if needs.inputs:
            return Evidence(task, inputs=list(self._proven(task, needs.inputs)))
        if needs.outputs_from is not None:
            data = self._source.page_of(task, needs.outputs_from)
            return Evidence(task, outputs=Page(needs.outputs_from, data)) if data else None
        return None

    def _proven(self, task: bytes, positions: Sequence[int]) -> Iterator[ProvenInput]:
        """Give as many as fill a body."""
        if (items := self._source.items_of(task)) is None:
            return
        self._proofs = self._proofs or PackedInputs.checked(self._files, items)
        inputs, tree = self._proofs
        size = 0
        for position in positions[: messages.MAX_TASKS]:
            if size < messages.FULL and position < items.count:
                (data,) = inputs.read(range(position, position + 1))
                size += len(data)
                yield ProvenInput(position, data, tree.proof(position))
