"""The auditor: runs each task that is drawn or challenged, and gives its verdict."""

import random
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import sha256

from bondwork._auditor.audit_table import Audits
from bondwork._auditor.bundle_audit import BundleAudit
from bondwork._auditor.presence import Presence, Watch
from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.log import log
from bondwork._chain.escrow import Escrow
from bondwork._chain.wallet import Wallet
from bondwork._daemon.computing.computing import Finished, Submits
from bondwork._daemon.held import HeldTask
from bondwork._daemon.holder import USUAL, Space
from bondwork._daemon.service import NoRoom, NotYet, Service
from bondwork._protocol import messages
from bondwork._protocol.bundles import SERVER_ANSWERS_BY, AnyWork, Bundle, Report
from bondwork._protocol.events import AuditOpened, Event, Log, Outcome
from bondwork._protocol.ledger import Ending, Entry
from bondwork._protocol.messages import Evidence, Needs
from bondwork._protocol.offers import Offer, Storage, Tariff, server_refusal
from bondwork._store.database import transaction
from bondwork._work.blobs import DamagedBlob

_VERDICTS_A_TURN = 16
"""So that a drawn audit that opens meanwhile does not wait for hundreds of others."""
_LEAST_PATIENCE, _PATIENCE_POLLS = 5.0, 20
_EXPIRE_SECONDS = 60
_LONGEST_FETCH = 24 * 3600
"""The client chooses the audit window, and must not hold room for as long as it likes."""


@dataclass
class _OpenBundle:
    audit: BundleAudit
    results: dict[int, bytes] = field(default_factory=dict)
    """The hash of this auditor's output, by item."""
    order: list[int] = field(default_factory=list)
    """The sample as it is run: shuffled, so that a cheat cannot make its fakes come last."""
    asks_outputs: bool = False


class Auditor(Service):
    role = "auditor"
    routes = (*Service.routes, messages.AUDIT, messages.REPORT)
    _ranks_across_clients = False

    def __init__(
        self,
        wallet: Wallet,
        escrow: Escrow,
        tariff: Tariff,
        runner: Submits,
        space: Space = Space(),  # noqa: B008
        keeps_for: int = USUAL.keep_inputs,
        servers: Collection[str] = (),
    ) -> None:
        """If any `servers` are given, it audits no others."""
        super().__init__(wallet, escrow, tariff, runner, space)
        self._servers = tuple(servers)
        self._keeps_for, self._expire_at = keeps_for, 0.0
        self._audits = Audits(self.database, self._chunks)
        self._bundles: dict[bytes, _OpenBundle] = {}
        self._watches: dict[bytes, Watch] = {}
        self._promised_more: set[bytes] = set()
        """The open tasks that were released when an earlier run offered more room."""
        patience = max(_LEAST_PATIENCE, _PATIENCE_POLLS * wallet.pace.poll)
        self._presence = Presence(clock.monotonic(), patience)

    # For the routes

    def offer(self) -> Offer:
        kept = min(self._space.for_sender, self._space.total // 2)
        return replace(
            super().offer(), storage=Storage(kept, self._keeps_for), servers=self._servers
        )

    def audit(self, sender: str, evidence: Evidence) -> Needs:
        """Take what is of use in `evidence`. All that the answer tells is on the disk first."""
        with self._serving():
            entries = self._entries(sender, [evidence.task])
            if not entries or not entries[0].audit:
                raise NotYet
            (entry,), held = entries, self._held.get(evidence.task)
            if held is None or not held.is_bundle:
                return Needs(bundle=held is None)
            before = self._bundles[entry.id].audit
            audit, inputs = before.with_inputs(evidence.inputs)
            outputs: list[bytes] = []
            if sender == entry.parties.client:
                audit = audit.with_word(evidence.has_outputs)
            else:
                if evidence.hashes is not None:
                    audit = audit.with_hashes(evidence.hashes, bytes(self.wallet.account.key))
                if evidence.outputs:
                    audit, outputs = audit.with_outputs(evidence.outputs)
            if audit != before:
                self._advance(held, audit, inputs, outputs)
                if sender == entry.parties.server:
                    self._watches[entry.id].heard_at = clock.monotonic()
            return self._needs(entry)

    def report(self, sender: str, task: bytes) -> Report:
        with self._serving():
            stored, found = self._tasks.get(task), self._audits.report(task)
            if not (stored and found and sender in (stored.client, found[0])):
                raise NotYet
            if not self._is_public(self.ledger.tasks.get(task), stored.outcome):
                raise NotYet
            return found[1]

    # Taking tasks

    def _takes_input(self, entry: Entry, sender: str) -> bool:
        client, server, auditor = entry.parties
        return auditor == self.address and (
            sender == client or (sender == server and entry.audit is not None)
        )

    def _refusal(self, held: HeldTask) -> str | None:
        if reason := server_refusal(self._servers, held.entry.parties.server):
            return reason
        if not held.entry.audit and not self._keeps_for:
            return "it takes an input only once the task is under audit"
        return self._tariff.refusal(held.outline, "auditor", held.entry.task.audit_cost)

    def _charge(self, held: HeldTask, anyway: bool = False) -> bool:
        """Audits have room of their own, which a client's other servers cannot fill.

        Bundles have theirs apart from plain tasks, so that a server can tell whether they fit.
        """
        entry = held.entry
        usage = held.usage(0 if held.is_bundle else held.outline.input_size, bool(entry.audit))
        owner: Hashable = (entry.parties, held.is_bundle) if entry.audit else entry.parties.client
        # Or a server could fill the room with one bundle's outputs, to keep another from its audit.
        is_arriving = entry.audit and held.is_bundle and not held.output_size
        return self._quota.take(entry.id, owner, usage, anyway, times=2 if is_arriving else 1)

    def _disk_limit(self, entry: Entry) -> int:
        """New audits leave a quarter for the evidence of the bundles that are already here."""
        total = self._space.total
        if not entry.audit:
            return total // 2
        return total - total // 4 if self._bundles else total

    def _share_of(self, entry: Entry) -> str:
        """A server must not starve its own audit through another client, nor a client likewise."""
        return entry.parties.client + entry.parties.server

    def _room_needed(self, held: HeldTask) -> int:
        if held.entry.audit or held.is_bundle:
            return super()._room_needed(held)
        return held.outline.input_size

    def _no_room(self, entries: Iterable[Entry]) -> str | None:
        audited = [entry for entry in entries if entry.audit]
        for entry in audited:
            self._watches[entry.id].missed_until = clock.monotonic()
        super()._no_room(audited)
        return None if audited else "it has no room to keep the input until an audit"

    # Auditing

    def _begin(self, held: HeldTask, work: AnyWork) -> None:
        if (opened := held.entry.audit) is None:
            return
        task = held.entry.id
        if isinstance(work, Bundle):
            new = BundleAudit(task, opened.audit.commitment, work.items, work.limits)
            self._bundles[task] = _OpenBundle(
                self._audits.resume(new, bytes(self.wallet.account.key))
            )
            self._go_on(held)
        elif held.output is None:
            self._run_plain(held, _rank(opened), opened.verdict_by)

    def _advance(
        self,
        held: HeldTask,
        audit: BundleAudit,
        inputs: Mapping[int, bytes],
        outputs: Sequence[bytes],
    ) -> None:
        entry, size = held.entry, sum(map(len, (*inputs.values(), *outputs)))
        held.output_size += size
        try:
            if size:
                self._require_room(held, size)
            with transaction(self.database):
                self._audits.save(audit, entry.parties.server, inputs)
                self._chunks.put(entry.id, audit.outputs - len(outputs), outputs)
                self._tasks.set_output(entry.id, None, size)
        except BaseException:
            held.output_size -= size
            self._charge(held, anyway=True)
            raise
        self._bundles[entry.id].audit = audit
        self._go_on(held)

    def _require_room(self, held: HeldTask, size: int) -> None:
        is_full = self._disk.room(self._space.total, size) < size
        if is_full or not self._charge(held):
            # A server that released more than the offer had room for has no excuse.
            if is_full or held.entry.id in self._promised_more:
                self._no_room([held.entry])
            raise NoRoom

    def _go_on(self, held: HeldTask) -> None:
        """Towards the verdict on a bundle."""
        task, opened, state = held.entry.id, held.entry.audit, self._bundles[held.entry.id]
        audit = state.audit
        if verdict := audit.verdict:
            if audit.fault and held.output is None:
                log.info("the bundle %s fails its audit: %s", task.hex()[:16], audit.fault)
            self._computing.drop(task)
            self._computed(held, verdict)
            return
        has_inputs = bool(audit.sample) and len(audit.inputs) == len(audit.sample)
        is_run = audit.is_run or len(state.results) == len(audit.sample)
        if opened and has_inputs and not is_run and task not in self._computing:
            todo = [range(len(audit.sample))]
            share = self._share_of(held.entry)
            state.order = random.SystemRandom().sample(audit.sample, len(audit.sample))
            computation = held.computation(share, _rank(opened), opened.verdict_by, todo)
            computation.start = partial(self._run_sample, held.entry, state.order)
            self._computing.add(computation)

    def _run_sample(
        self, entry: Entry, sample: Sequence[int], runner: Submits, part: range
    ) -> Future[list[bytes]]:
        bundle = self._works.work(entry.task.work)
        inputs = self._audits.inputs(entry.id, sample[part.start : part.stop])
        return runner.submit_items(bundle.program, bundle.limits, inputs)

    def _saved_items(self, finished: Sequence[Finished]) -> None:
        for one in finished:
            state = self._bundles[one.task]
            for position, output in enumerate(one.outputs, start=one.first):
                state.results[state.order[position]] = sha256(output).digest()
            self._held[one.task].done = len(state.results)
            if one.task not in self._computing:
                self.wake.set()

    def _computed(self, held: HeldTask, output: bytes) -> None:
        super()._computed(held, output)
        self.wake.set()

    def _lose(self, task: bytes, error: BondworkError) -> None:
        super()._lose(task, error)
        if watch := self._watches.get(task):
            watch.missed_until = clock.monotonic()

    def _drop(self, task: bytes) -> None:
        super()._drop(task)
        self._bundles.pop(task, None)

    def _needs(self, entry: Entry) -> Needs:
        state, elapsed = self._bundles[entry.id], self._elapsed(entry)
        if state.audit.asks(elapsed) and not state.asks_outputs:
            state.asks_outputs = True
            self._watches[entry.id].ask(clock.monotonic())
        return state.audit.needs(elapsed)

    def _elapsed(self, entry: Entry) -> float:
        """The part of the audit window that is gone."""
        assert entry.audit
        return 1 - (entry.audit.verdict_by - self.clock.now) / max(_window(entry), 1)

    def _is_public(self, entry: Entry | None, outcome: Outcome | None) -> bool:
        return entry is None and outcome in ("matched", "slashed")

    def _deadlines(self) -> Iterator[int]:
        return (opened.verdict_by for opened in self._open_audits())

    def _open_audits(self) -> list[AuditOpened]:
        return [one for one in self.ledger.audits.values() if one.parties.auditor == self.address]

    # The turn

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        to_fetch = [one.entry for one in endings if self._may_be_fetched(one)]
        super().note(event, endings, found)
        for entry in to_fetch:
            seconds, most = min(_window(entry), _LONGEST_FETCH), self._space.total // 16
            with suppress(DamagedBlob):
                files = self._works.outline(entry.task.work).shared_size
                self._tasks.keep(entry.id, seconds, files, most)
        for ending in endings:
            self._watches.pop(ending.entry.id, None)
        if self.is_current and isinstance(event, AuditOpened):
            task = event.audit.task
            self._watches[task] = self._presence.watch(clock.monotonic())
            self._drop(task)
            self._hold_again(self.ledger.tasks[task])

    def _may_be_fetched(self, ending: Ending) -> bool:
        """From the disk, since the verdict may have been sent before a restart."""
        if not self._is_public(None, ending.outcome):
            return False
        stored, state = self._tasks.get(ending.entry.id), self._bundles.get(ending.entry.id)
        has_outputs = state and state.audit.client_has_outputs
        return stored is not None and stored.outcome != ending.outcome and not has_outputs

    def restore(self) -> None:
        now, self._promised_more = clock.monotonic(), set()
        if self._audits.offered_room() > float(self._space.for_sender):
            self._promised_more = {task for task, entry in self.ledger.tasks.items() if entry.claim}
        if not self._promised_more:
            self._audits.set_offered_room(self._space.for_sender)
        self._watches = {
            task: self._presence.watch(now, missed=True) for task in self.ledger.audits
        }
        super().restore()

    def _do_duties(self) -> None:
        with self.lock:
            is_sound = self.is_listening and not self.failing and not self.tracker.problem
            busy_for = clock.monotonic() - since if (since := self.busy_since) else 0.0
            self._presence.turn(self.caught_up_at, is_sound, busy_for)
            for task in self._computing.cannot_start(self.clock.now):
                self._computing.drop(task)
            self._computing.make_way(self.clock.now)
            audits = self._open_audits()
            for opened in audits:
                if self.clock.now > opened.verdict_by:
                    self._computing.drop(opened.audit.task)
            audits = [opened for opened in audits if self.clock.now <= opened.verdict_by]
            audits.sort(key=lambda opened: (_rank(opened), opened.verdict_by))
            held = [self._held[o.audit.task] for o in audits if o.audit.task in self._held]
            for bundle in (one for one in held if one.is_bundle and one.output is None):
                self._judge(bundle)
            verdicts = [(one.entry.audit, one.output) for one in held if one.output]
        self.gas_money.owed = self.gas_rules.verdict() * (len(audits) + 1)
        self.gas_money.each = self.gas_rules.spent(self.gas_rules.verdict())
        sent = 0
        for audit, verdict in verdicts:
            assert audit
            call = partial(self.escrow.call, "verdict", audit.parties, audit.audit, verdict)
            sent += self.send(f"verdict on task {audit.audit.task.hex()[:16]}", call)
            if sent == _VERDICTS_A_TURN:
                break

    def _judge(self, held: HeldTask) -> None:
        entry, state = held.entry, self._bundles[held.entry.id]
        self._needs(entry)
        audit = state.audit if state.audit.is_run else state.audit.with_results(state.results)
        elapsed = self._elapsed(entry)
        watch = self._watches[entry.id]
        if elapsed >= SERVER_ANSWERS_BY and self._presence.confirms_silence(watch, _window(entry)):
            audit = audit.with_silence(elapsed)
        if audit != state.audit:
            self._advance(held, audit, {}, ())

    def _tidy(self) -> None:
        if self._promised_more and self._promised_more.isdisjoint(self.ledger.tasks):
            self._audits.set_offered_room(self._space.for_sender)
            self._promised_more = set()
        if clock.monotonic() >= self._expire_at:
            self._expire_at = clock.monotonic() + min(_EXPIRE_SECONDS, self._keeps_for)
            self._expire_kept()
        super()._tidy()

    def _expire_kept(self) -> None:
        kept = [task for task, held in self._held.items() if not held.entry.audit]
        taken_by = clock.wall() - self._keeps_for
        expired = [t for t in kept if (stored := self._tasks.get(t)) and stored.taken_at < taken_by]
        expired += [task for task, held in self._held.items() if self._is_long_overdue(held.entry)]
        self._forget(expired)


def _rank(opened: AuditOpened) -> int:
    """Drawn audits first in a share: a client must not void one by burying it under challenges."""
    return 0 if opened.audit.drawn else 1


def _window(entry: Entry) -> int:
    """A release has the longest window of its tasks, so none has less than this."""
    return entry.batch.terms.audit_window
