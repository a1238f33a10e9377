"""Takes the evidence for each bundle under audit, runs its sample, and comes to a verdict."""

import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from bondwork._auditor.audit_table import Audits
from bondwork._auditor.bundle_audit import BundleAudit
from bondwork._auditor.presence import Presence, Watch
from bondwork._base import clock
from bondwork._base.log import log, warn
from bondwork._daemon.access import NoRoom
from bondwork._daemon.computing.computing import Computation, Finished, Inputs
from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._protocol.bundles import SERVER_ANSWERS_BY, Bundle
from bondwork._protocol.events import AuditOpened
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import Evidence, Needs
from bondwork._protocol.metering.listing import Listing
from bondwork._store.database import transaction
from bondwork._work.chunks import Request

_LEAST_PATIENCE, _PATIENCE_POLLS = 5.0, 20


def urgency(opened: AuditOpened) -> tuple[int, int]:
    """Drawn audits go first in a share, or a client could void one by burying it in challenges."""
    return 0 if opened.audit.drawn else 1, opened.verdict_by


def computation_of(task: OpenTask, count: int = 1) -> Computation:
    """A server must not starve its own audit through another client, nor a client likewise."""
    client, server, _ = task.entry.parties
    assert task.entry.audit
    return task.computation(client + server, *urgency(task.entry.audit), [range(count)])


@dataclass
class _Progress:
    audit: BundleAudit
    results: dict[int, bool] = field(default_factory=dict)
    """This says for each item that was run whether it agrees with the listing."""
    order: list[int] = field(default_factory=list)
    """The sample is run shuffled, so that a cheat cannot make its fakes come last."""
    asks_outputs: bool = False


class OpenBundles:
    """Call it under the party's lock. `reserved` gives the bytes promised to metered bundles."""

    def __init__(self, holder: Holder, reserved: Callable[[], int]) -> None:
        self._reserved = reserved
        self._holder, self._party, self._storage = holder, holder.party, holder.storage
        self._secret = bytes(holder.party.wallet.account.key)
        self.audits = Audits(self._storage.database, self._storage.chunks)
        self._open: dict[bytes, _Progress] = {}
        self._watches: dict[bytes, Watch] = {}
        self._promised_more: set[bytes] = set()
        """These open tasks were released when an earlier run offered more room."""
        patience = max(_LEAST_PATIENCE, _PATIENCE_POLLS * holder.party.wallet.pace.poll)
        self._presence = Presence(clock.monotonic(), patience)

    def awaits_evidence(self) -> bool:
        return any(id in self._holder.tasks.held for id in self._open)

    def restore(self) -> None:
        ledger, now = self._party.ledger, clock.monotonic()
        self._open, self._promised_more = {}, set()
        if self.audits.offered_room() > float(self._storage.space.for_sender):
            self._promised_more = {id for id, entry in ledger.tasks.items() if entry.claim}
        if not self._promised_more:
            self.audits.set_offered_room(self._storage.space.for_sender)
        self._watches = {id: self._presence.watch(now, missed=True) for id in ledger.audits}

    def opened(self, id: bytes) -> None:
        self._watches[id] = self._presence.watch(clock.monotonic())

    def ended(self, id: bytes) -> bool:
        """Say whether the client told the auditor that it has the outputs."""
        self._watches.pop(id, None)
        progress = self._open.pop(id, None)
        return bool(progress and progress.audit.client_has_outputs)

    def begin(self, task: OpenTask, bundle: Bundle, opened: AuditOpened) -> None:
        id = task.entry.id
        self._open.pop(id, None)
        if task.entry.is_metered and self.audits.has_sampled_another(id, opened.audit.commitment):
            # Its server could otherwise commit again until it likes its sample.
            warn(f"no verdict on task {id.hex()[:16]}: it was released again with another bill")
            return
        new = BundleAudit(opened.audit, task.outline, bundle.items)
        self._open[id] = _Progress(self.audits.resume(new, self._secret))
        self._go_on(task)

    def take(self, task: OpenTask, sender: str, evidence: Evidence) -> Needs:
        """Take what is of use in `evidence`. All that the answer tells is on the disk first."""
        if task.entry.id not in self._open:
            return Needs()
        entry, before = task.entry, self._open[task.entry.id].audit
        audit, inputs = before.with_inputs(evidence.inputs)
        outputs: list[bytes] = []
        if sender == entry.parties.client and not entry.is_metered:
            audit = audit.with_word(evidence.has_outputs)
        else:
            if evidence.hashes is not None:
                audit = audit.with_listing(evidence.hashes, self._secret)
            if evidence.outputs:
                audit, outputs = audit.with_outputs(evidence.outputs)
        if audit != before:
            self._advance(task, audit, inputs, outputs)
            if sender == entry.parties.server:
                self._watches[entry.id].heard_at = clock.monotonic()
        return self._needs(entry)

    def save(self, finished: Sequence[Finished]) -> None:
        for one in finished:
            progress = self._open[one.task]
            listing, indices = progress.audit.listing, progress.order[one.first :]
            assert listing
            for index, output, fuel in zip(indices, one.outputs, one.fuels, strict=False):
                progress.results[index] = listing.is_right(index, output, fuel)
            task = self._holder.tasks.all[one.task]
            task.done = len(progress.results)
            if self._holder.computing.is_done(one.task):
                self._holder.tasks.move(task, Stage.HELD)
                self._party.wake.set()

    def judge(self, audited: Sequence[OpenTask], is_sound: bool, busy_for: float) -> None:
        """Call this in each turn. The last two say whether a server could be heard."""
        self._presence.turn(self._party.caught_up_at, is_sound, busy_for)
        for task in (task for task in audited if task.entry.id in self._open and not task.output):
            entry, progress = task.entry, self._open[task.entry.id]
            self._needs(entry)
            audit, watch = progress.audit, self._watches[entry.id]
            audit = audit if audit.is_run else audit.with_results(progress.results)
            watch.missed_until = task.missed_at or watch.missed_until
            elapsed, window = self._elapsed(entry), entry.batch.terms.audit_window
            if elapsed >= SERVER_ANSWERS_BY and self._presence.confirms_silence(watch, window):
                audit = audit.with_silence(elapsed)
            if audit != progress.audit:
                self._advance(task, audit, {}, ())

    def tidy(self) -> None:
        self._open = {id: one for id, one in self._open.items() if id in self._holder.tasks.held}
        if self._promised_more and self._promised_more.isdisjoint(self._party.ledger.tasks):
            self.audits.set_offered_room(self._storage.space.for_sender)
            self._promised_more = set()

    def _advance(
        self,
        task: OpenTask,
        audit: BundleAudit,
        inputs: Mapping[int, bytes],
        outputs: Sequence[bytes],
    ) -> None:
        entry, size = task.entry, sum(map(len, (*inputs.values(), *outputs)))
        task.output_size += size
        try:
            if size:
                self._require_room(task, size)
            with transaction(self._storage.database):
                self.audits.save(audit, entry.parties.server, inputs)
                self._storage.chunks.put(entry.id, audit.outputs - len(outputs), outputs)
                self._storage.tasks.set_output(entry.id, None, size)
                if audit.fault:
                    self.audits.drop_outputs(entry.id)
        except BaseException:
            task.output_size -= size
            self._holder.charge(task, anyway=True)
            raise
        self._open[entry.id].audit = audit
        self._go_on(task)

    def _require_room(self, task: OpenTask, size: int) -> None:
        is_promised, total = task.entry.is_metered, self._storage.space.total
        is_full = not self._holder.has_room(size, total - (0 if is_promised else self._reserved()))
        if is_full or not self._holder.charge(task, anyway=is_promised):
            # A server that released more than the offer had room for has no excuse.
            if is_full or task.entry.id in self._promised_more:
                self._holder.no_room([task])
            raise NoRoom

    def _go_on(self, task: OpenTask) -> None:
        progress = self._open[task.entry.id]
        audit, count = progress.audit, len(progress.audit.sample)
        if verdict := audit.verdict:
            if audit.fault and not task.output:
                log.info("the bundle %s fails its audit: %s", audit.task.hex()[:16], audit.fault)
            self._holder.computed(task, verdict)
            self._party.wake.set()
            return
        is_run = audit.is_run or len(progress.results) == count
        if audit.listing and len(audit.inputs) == count and not is_run and task.stage is Stage.HELD:
            progress.order = random.SystemRandom().sample(audit.sample, count)
            computation = computation_of(task, count)
            computation.load = partial(self._load, task.entry, audit.listing, progress.order)
            self._holder.compute(task, computation)

    def _load(self, entry: Entry, listing: Listing, sample: Sequence[int], part: range) -> Inputs:
        bundle = self._storage.works.work(entry.task.work)
        indices = sample[part.start : part.stop]
        inputs = self.audits.inputs(entry.id, indices)
        return bundle.program, Request(bundle.limits, inputs, declared=listing.declared(indices))

    def _needs(self, entry: Entry) -> Needs:
        progress, elapsed = self._open[entry.id], self._elapsed(entry)
        if progress.audit.asks(elapsed) and not progress.asks_outputs:
            progress.asks_outputs = True
            self._watches[entry.id].ask(clock.monotonic())
        return progress.audit.needs(elapsed)

    def _elapsed(self, entry: Entry) -> float:
        """A release has the longest window of its tasks, so none has less than its own."""
        assert entry.audit
        window = max(entry.batch.terms.audit_window, 1)
        return 1 - (entry.audit.verdict_by - self._party.clock.now) / window
