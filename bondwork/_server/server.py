"""The server: computes tasks, and stakes its fund on their results as its policy says."""

import secrets
import sqlite3
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_AMOUNT, MAX_TASKS
from bondwork._base.log import warn
from bondwork._base.policies import Release
from bondwork._chain.escrow import Call, Escrow
from bondwork._chain.wallet import Wallet
from bondwork._daemon.computing.computing import Finished, Start, Submits
from bondwork._daemon.held import HeldTask
from bondwork._daemon.holder import Space
from bondwork._daemon.service import NotYet, Service
from bondwork._daemon.storage.chunks import Chunk, gaps
from bondwork._daemon.storage.packed_inputs import PackedInputs
from bondwork._party.peer import Peer
from bondwork._party.timeouts import refund
from bondwork._protocol import bundles, messages, structs
from bondwork._protocol.bundles import AnyWork, Bundle, Items
from bondwork._protocol.events import Event, Log, Outcome, Released
from bondwork._protocol.ledger import Ending, Entry
from bondwork._protocol.messages import TOO_BUSY
from bondwork._protocol.offers import Offer, Tariff
from bondwork._server import releasing
from bondwork._server.allowed_auditors import Auditors
from bondwork._server.backlog import (
    FOR_AUDITS,
    AuditorRooms,
    Committed,
    Gathering,
    bundle_releases,
    note_of,
)
from bondwork._server.handover import Handover
from bondwork._server.releasing import Releasing
from bondwork._server.rules import Rules, auditor_room, auditor_wait, bundle_refusal, terms_refusal
from bondwork._server.stakes import Shares
from bondwork._store.database import transaction
from bondwork._work.blobs import Blob, DamagedBlob
from bondwork._work.spec import Limits

_PACE_SECONDS = 0.5
_BLIND_SECONDS = 10
_LOST_PROGRAM = "lost-v1"
_CANCELLED = "its client cancelled it"
_ANOTHER_OUTPUT = "it lost the output, and running the task again gave another"


class Server(Service):
    role = "server"
    routes = (*Service.routes, messages.CANCEL)

    def __init__(
        self,
        wallet: Wallet,
        escrow: Escrow,
        tariff: Tariff,
        runner: Submits,
        rules: Rules,
        space: Space = Space(),  # noqa: B008
    ) -> None:
        super().__init__(wallet, escrow, tariff, runner, space)
        self._rules = rules
        self._auditors = Auditors(rules.auditors, escrow, wallet.account, self.database)
        self._handover = Handover(self, self._blobs)
        self._handed_over_to = 0.0
        """The time of the last look at the chain whose audits the handover knows of."""
        self._releasing = Releasing(rules.policy, rules.max_stake)
        self._gathering = Gathering(rules, wallet.pace.poll)
        self._waits: dict[bytes, str] = {}
        """Why each of some tasks is not released yet."""
        self._checked_against: object = None
        self._pace_at = 0.0
        self._newly_computed = 0
        self._fund = 0

    def close(self) -> None:
        self._handover.tend(())
        super().close()

    def meet_auditors(self) -> None:
        """Fetch their offers now. One that is away is asked again later."""
        self._auditors.meet()

    @property
    def fund(self) -> int:
        """What the server can stake in all, locked or not. A slash shrinks it."""
        with self.lock:
            if self.is_current:
                ledger, me = self.ledger, self.address
                fund = ledger.free[me] + ledger.staked[me]
                if self._rules.fund is not None:
                    fund = min(fund, self._rules.fund - ledger.slashed[me])
                self._fund = max(fund, 0)
            return self._fund

    # For the routes

    def offer(self) -> Offer:
        return replace(super().offer(), staking=self._rules.staking(self._auditors, self._fund))

    def receive(self, sender: str, sent: Mapping[bytes, AnyWork]) -> messages.Taken:
        self._auditors.freshen()
        return super().receive(sender, sent)

    def cancel(self, sender: str, asked: Collection[bytes]) -> list[bytes]:
        """Returns those that will be refunded."""
        with self._serving():
            if not (entries := self._entries(sender, asked)):
                raise NotYet
            dropped = [entry for entry in entries if not entry.claim and self._may_cancel(entry.id)]
            self._refuse(dict.fromkeys(dropped, _CANCELLED))
        self.wake.set()
        return [entry.id for entry in dropped]

    def _may_cancel(self, task: bytes) -> bool:
        if (held := self._held.get(task)) is None:
            return True
        is_running = self._computing.has_begun(task) and not self._computing.has_failed(task)
        return held.output is None and (held.is_bundle or not is_running)

    # Taking tasks

    def _takes_input(self, entry: Entry, sender: str) -> bool:
        return entry.parties.server == self.address and entry.parties.client == sender

    def _own_files(self, held: HeldTask) -> frozenset[Blob]:
        return frozenset([held.items.packed] if held.items else [])

    def _charge(self, held: HeldTask, anyway: bool = False) -> bool:
        usage = held.usage(held.outline.packed_size or held.outline.input_size, will_run=True)
        entry = held.entry
        return self._quota.take(entry.id, entry.parties.client, usage, anyway or bool(entry.claim))

    def _refusal(self, held: HeldTask) -> str | None:
        entry = held.entry
        if entry.claim:
            # The deposit is at stake already.
            return None
        if reason := self._refused.get(entry.id) or self._terms_refusal(held, entry.task.cost):
            return reason
        is_new = entry.id not in self._lost
        if is_new and self.clock.now > self._rules.hurry_at(entry):
            return "too little time is left until the release deadline"
        size = held.usage(held.outline.packed_size or held.outline.input_size, True).alone
        if size > (most := min(self._space)):
            return f"it needs {size:,} bytes of storage, and the server allows {most:,}"
        if is_new and (reason := self.gas_money.shortage()):
            return f"the server takes no task just now: {reason}"
        listed = self._auditors.find(entry.parties.auditor)
        if is_new and listed and listed.offer.value and (why := listed.offer.value.unavailable):
            return f"the auditor takes no task just now: {why}"
        return self._bundle_refusal(held, ()) if held.is_bundle else None

    def _terms_refusal(self, held: HeldTask, fee: int) -> str | None:
        return terms_refusal(held, fee, self._rules, self._tariff, self._auditors)

    def _bundle_refusal(self, held: HeldTask, chunks: Sequence[Chunk]) -> str | None:
        return bundle_refusal(held, chunks, self._rules, self._auditors)

    def _refuse(self, reasons: Mapping[Entry, str]) -> None:
        """They are refunded in the next turns."""
        new = {e: why for e, why in reasons.items() if not e.claim and e.id not in self._refused}
        if not new:
            return
        for entry in new:
            self._drop(entry.id)
        super()._refuse(new)
        try:
            with transaction(self.database):
                self._tasks.refuse(new)
        except sqlite3.Error as error:
            self.cannot_save(error)
        for reason in set(new.values()) - {_CANCELLED}:
            warn(f"refunding a task: {reason}")

    def _hold_again(self, entry: Entry) -> None:
        if not self._is_mine(entry):
            return
        if not entry.claim and (reason := self._tasks.refusal(entry.id, entry.parties.client)):
            self._refused[entry.id] = reason
        else:
            super()._hold_again(entry)
            if entry.claim and entry.id in self._lost and entry.id not in self._held:
                self._hold_outputs(entry)

    def _hold_outputs(self, entry: Entry) -> None:
        """Of a released bundle whose program is lost: its audit can do without that."""
        try:
            items = self._works.items(entry.task.work)
        except DamagedBlob:
            return
        if items and not gaps(chunks := self._chunks.of(entry.id), items.count):
            held = self._held[entry.id] = HeldTask.of(entry, Bundle(_LOST_PROGRAM, items, Limits()))
            held.done = items.count
            self._finish(held, chunks)

    def _keep(self, complete: Sequence[HeldTask], sent: Mapping[bytes, AnyWork]) -> None:
        super()._keep(complete, sent)
        self._turn_away_late()

    # Computing

    def _begin(self, held: HeldTask, work: AnyWork) -> None:
        entry = held.entry
        rank, deadline = (0, 0.0) if entry.claim else (1, self._rules.last_call(entry))
        if not isinstance(work, Bundle):
            if held.output is None:
                self._run_plain(held, rank, deadline)
            return
        chunks = self._chunks.of(entry.id)
        held.done = sum(len(chunk.items) for chunk in chunks)
        held.output_size = sum(chunk.size + len(chunk.hashes) for chunk in chunks)
        if entry.claim and held.done == work.items.count:
            self._finish(held, chunks)
            return
        computation = held.computation(
            self._share_of(entry), rank, deadline, gaps(chunks, work.items.count)
        )
        computation.prepare = partial(self._prepare, entry)
        self._computing.add(computation)

    def _prepare(self, entry: Entry) -> Start:
        """Only when a bundle's turn comes, so that those that wait take little memory."""
        with self.lock:
            bundle = self._works.work(entry.task.work)
        assert isinstance(bundle, Bundle)
        inputs, _ = PackedInputs.checked(self._blobs, bundle.items)
        program, limits = bundle.program, bundle.limits
        return lambda runner, items: runner.submit_items(program, limits, inputs.read(items))

    def _save_items(self, finished: Sequence[Finished]) -> None:
        for one in finished:
            self._chunks.put(*one)
            self._tasks.set_output(one.task, None, _stored_size(one.outputs))

    def _saved_items(self, finished: Sequence[Finished]) -> None:
        for one in finished:
            self._held[one.task].done += len(one.outputs)
            self._held[one.task].output_size += _stored_size(one.outputs)
        for held in [self._held[task] for task in dict.fromkeys(one.task for one in finished)]:
            has_room = self._charge(held) and self._disk.room(self._space.total, 0) >= 0
            if not has_room and not held.entry.claim:
                self._refuse({held.entry: f"{TOO_BUSY}: it has no room for the outputs"})
            elif held.entry.id not in self._computing:
                self._finish(held, self._chunks.of(held.entry.id))
            elif reason := self._bundle_refusal(held, ()):
                self._refuse({held.entry: reason})

    def _finish(self, held: HeldTask, chunks: Sequence[Chunk]) -> None:
        if gaps(chunks, held.outline.items):
            self._run_again(held.entry.id, DamagedBlob("the state is damaged: outputs are lost"))
            return
        self._computed(held, bundles.outputs_root(b"".join(chunk.hashes for chunk in chunks)))
        if reason := self._bundle_refusal(held, chunks):
            self._refuse({held.entry: reason})
        self.wake.set()

    def _computed(self, held: HeldTask, output: bytes) -> None:
        super()._computed(held, output)
        claim, task = held.entry.claim, held.entry.id
        if claim and structs.commitment(task, output) != claim.result.commitment:
            warn(f"task {task.hex()[:16]} now gives another output than the one committed to")
            self._refused[task] = _ANOTHER_OUTPUT
        # Waking for each of many quick tasks would turn one release into many.
        self._newly_computed += 1
        if not self._computing or self._newly_computed >= MAX_TASKS:
            self.wake.set()

    def _lose(self, task: bytes, error: BondworkError) -> None:
        held = self._held.get(task)
        if not (held and held.is_bundle and held.entry.claim and held.output):
            super()._lose(task, error)
        elif task not in self._lost:
            # Its client can bring the auditor what is lost, and the server then owes the rest.
            warn(f"{error}: asking for the input of task {task.hex()[:16]} again")
            self._lost[task] = clock.monotonic()

    def _task_fails(self, held: HeldTask, error: BondworkError) -> None:
        self._refuse({held.entry: f"it cannot be run: {error}"})
        self.wake.set()

    def _turn_away_late(self) -> None:
        late = [self._held[task].entry for task in self._computing.too_late(self.clock.now)]
        self._refuse(dict.fromkeys(late, f"{TOO_BUSY}, at the pace of the tasks before it"))

    def _is_public(self, entry: Entry | None, outcome: Outcome | None) -> bool:
        if entry:
            return entry.claim is not None and entry.id not in self._refused
        return outcome not in (None, "refunded")

    def _waits_for(self, held: HeldTask) -> str | None:
        if held.entry.claim:
            return None
        shortage = self.gas_money.shortage()
        return f"it waits for gas: {shortage}" if shortage else self._waits.get(held.entry.id)

    def _deadlines(self) -> Iterator[int]:
        for held in self._held.values():
            if held.entry.audit:
                yield held.entry.audit.verdict_by
            elif not held.entry.claim:
                yield held.entry.batch.terms.release_by

    # The turn

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        super().note(event, endings, found)
        if self.is_current and isinstance(event, Released):
            for claim in event.release.claims:
                # Its release was on its way when it was given up.
                if self._refused.pop(claim.task, None):
                    self._hold_again(self.ledger.tasks[claim.task])

    def restore(self) -> None:
        self._checked_against = None
        super().restore()

    def _do_duties(self) -> None:
        self._auditors.keep_track(is_busy=bool(self._held))
        notes, now = [note for note in self.outbox.in_flight.values() if note], self.clock.now
        with self.lock:
            self._newly_computed = 0
            fund, pending = Shares(self.fund, self._rules.client_share), self.ledger.pending
            committed = Committed.of(self.ledger, self.address, fund, notes, self._held.values())
            self._give_up(committed)
            unsent = self._unsent(committed)
            self._waits = waits = {
                held.entry.id: why for held in unsent if (why := auditor_wait(held, self._auditors))
            }
            # A policy may wait for what is being computed, but not for what may never be done.
            ready = [
                held
                for held in unsent
                if held.entry.id not in waits and not self._computing.has_failed(held.entry.id)
            ]
            rooms = AuditorRooms(partial(auditor_room, self._auditors))
            rooms.count(self._held.values(), committed.in_flight)
            computed = [held for held in ready if held.is_bundle and held.output]
            if self._handover.is_behind(now):
                waits |= {held.entry.id: FOR_AUDITS for held in computed}
                computed = []
            releases = bundle_releases(computed, committed, rooms, waits)
            backlogs = self._gathering.backlogs(
                (h for h in ready if not h.is_bundle), fund, now, waits
            )
            hashes = {held.entry.id: held.output for held in ready if held.output}
            refused = (self._refused.keys() & pending.keys()) - committed.in_flight
            going = committed.in_flight.union(*map(releasing.task_ids, releases))
            self._handover.tend(self._held.values(), going)
            self._handed_over_to = self.caught_up_at
        gas, batches = self.gas_rules, len({held.entry.batch.batch for held in unsent})
        self.gas_money.owed = gas.release(len(unsent) + 1, len(unsent) + 1, batches + 1)
        self.gas_money.each = gas.release(MAX_TASKS, MAX_TASKS, 1) // MAX_TASKS
        releases += self._releasing.choose(backlogs, fund, gas.most_released(batches=batches or 1))
        for release in releases:
            tasks = releasing.task_ids(release)
            action = f"release {len(tasks)} from task {tasks[0].hex()[:16]}"
            note = note_of(tasks, releasing.deposits(release))
            self.send(action, partial(self._release_call, release, hashes), note)
        for group in self._gathering.refunds([pending[task] for task in refused], now):
            action = f"give up {len(group)} from task {group[0].id.hex()[:16]}"
            note = note_of((entry.id for entry in group), 0)
            self.send(action, partial(refund, self.escrow, group), note)

    def _unsent(self, committed: Committed) -> list[HeldTask]:
        sent = committed.in_flight
        return [
            held for task, held in self._held.items() if not held.entry.claim and task not in sent
        ]

    def _tidy(self) -> None:
        self._auditors.remember()
        # Their client may never come to take its refund.
        given_up = filter(None, map(self.ledger.pending.get, (*self._refused, *self._lost)))
        self._forget([entry.id for entry in given_up if self._is_long_overdue(entry)])
        super()._tidy()

    def _give_up(self, committed: Committed) -> None:
        fund, _, sent = committed
        now, reasons = self.clock.now, dict[Entry, str]()
        terms = self._auditors.situation(self._rules.auditor_patience)
        has_changed, self._checked_against = terms != self._checked_against, terms
        for held in self._unsent(committed):
            entry = held.entry
            if now >= self._rules.last_call(entry):
                waited = self._waits_for(held) if held.output else None
                reasons[entry] = f"{TOO_BUSY}: {waited or 'the release deadline is too near'}"
            elif entry.task.audit_cost > fund.total and not fund.used:
                # No wage is on its way that could raise the fund.
                left = self.escrow.asset.format(fund.total)
                reasons[entry] = f"the fund is down to {left}, which cannot back it"
            elif has_changed:
                with suppress(NotYet):
                    # A price that has risen since does not count.
                    if reason := self._terms_refusal(held, MAX_AMOUNT):
                        reasons[entry] = reason
        lost_by = clock.monotonic() - self._rules.input_patience
        for task, since in self._lost.items():
            if since < lost_by and task not in sent and task not in self._uploads:
                reasons[self.ledger.tasks[task]] = "its input was damaged, and did not come again"
        self._refuse(reasons)
        if clock.monotonic() >= self._pace_at:
            self._pace_at = clock.monotonic() + _PACE_SECONDS
            self._turn_away_late()
            self._computing.make_way(now)

    def _release_call(self, release: Release, hashes: Mapping[bytes, bytes]) -> Call:
        salt = secrets.token_bytes(32)
        arguments = releasing.release_arguments(release, self.ledger.pending, hashes, salt)
        return self.escrow.call("release", *arguments)

    # For `Handover`

    def peer_of(self, auditor: str) -> Peer | None:
        return self._auditors.peer(auditor) if self.is_listening else None

    def is_blind(self) -> bool:
        """Whether an audit may have opened unseen."""
        return clock.monotonic() - self._handed_over_to > _BLIND_SECONDS + self.wallet.pace.poll

    def work_of(self, task: bytes) -> AnyWork | None:
        with self.lock:
            try:
                held = None if task in self._lost else self._held.get(task)
                return self._works.work(held.entry.task.work) if held else None
            except DamagedBlob as error:
                self._lose(task, error)
                return None

    def items_of(self, task: bytes) -> Items | None:
        with self.lock:
            return held.items if (held := self._held.get(task)) else None

    def hashes_of(self, task: bytes) -> bytes | None:
        with self.lock:
            held = self._held.get(task)
            if held is None or held.output is None or task in self._refused:
                return None
            hashes = b"".join(chunk.hashes for chunk in self._chunks.of(task))
            if bundles.outputs_root(hashes) == held.output:
                return hashes
            self._run_again(task, DamagedBlob("the state is damaged: outputs are lost"))
            return None

    def page_of(self, task: bytes, first: int) -> bytes:
        with self.lock:
            held = self._held.get(task)
            is_sound = held and held.output and task not in self._refused
            return self._page(task, first) if is_sound else b""

    def found_damaged(self, task: bytes, error: DamagedBlob) -> None:
        with self.lock:
            if task in self._held:
                self._lose(task, error)


def _stored_size(outputs: Sequence[bytes]) -> int:
    return sum(map(len, outputs)) + len(outputs) * (32 + bundles.LENGTH_BYTES)
