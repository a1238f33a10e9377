"""The server: computes tasks, and stakes its fund on their results as its policy says."""

import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_TASKS
from bondwork._base.log import warn
from bondwork._base.policies import Release
from bondwork._chain.escrow import Call, Escrow
from bondwork._chain.wallet import Wallet
from bondwork._config.settings import Settings
from bondwork._daemon.access import Access, NotYet
from bondwork._daemon.computing.computing import Computing, Finished, Submits
from bondwork._daemon.holder import Holder
from bondwork._daemon.intake import Intake
from bondwork._daemon.open_task import LONG_OVERDUE, OpenTask, Stage, is_overdue
from bondwork._daemon.opening import Wrap, space_of, tariff_of, workers_of
from bondwork._daemon.queries import Queries
from bondwork._daemon.routes import Handlers
from bondwork._daemon.status import Gauge, Status
from bondwork._daemon.storage.schema import SCHEMA
from bondwork._daemon.storage.storage import Space, Storage
from bondwork._party.party import Party
from bondwork._party.peer import Peer
from bondwork._party.timeouts import refund
from bondwork._protocol import messages, structs
from bondwork._protocol.bundles import AnyWork
from bondwork._protocol.events import AuditOpened, Event, Log, Outcome, Released
from bondwork._protocol.ledger import Ending, Entry, selection
from bondwork._protocol.messages import Billed, OneTask, Refusal, Taken, Tasks
from bondwork._protocol.offers import SERVER_TARIFF, Offer, Tariff
from bondwork._server import audit_load, backlog, releasing
from bondwork._server.admission import CANCELLED_BY_CLIENT, ServerAdmission, charge_of
from bondwork._server.allowances import slots
from bondwork._server.allowed_auditors import Auditors
from bondwork._server.audit_source import AuditSource
from bondwork._server.bundle_runs import BundleRuns
from bondwork._server.handover import Handover
from bondwork._server.rules import Rules, auditor_room, auditor_wait, rules_of, with_bundles_allowed
from bondwork._server.stakes import Shares

_NO_AUDIT = Refusal("it ran for longer than its audit could: it needs a longer audit window")
_ANOTHER_OUTPUT = Refusal("it lost the output, and running the task again gave another")


@contextmanager
def open_server(
    settings: Settings, wallet: Wallet, escrow: Escrow, wrap: Wrap | None = None
) -> Iterator["Server"]:
    rules = rules_of(settings)
    tariff = with_bundles_allowed(tariff_of(settings, escrow, SERVER_TARIFF), settings, escrow)
    with (
        workers_of(settings, wallet, escrow, Server.role, wrap) as runner,
        closing(Server(wallet, escrow, tariff, runner, rules, space_of(settings))) as server,
    ):
        server.auditors.meet()
        yield server


class Server:
    role = "server"

    def __init__(
        self,
        wallet: Wallet,
        escrow: Escrow,
        tariff: Tariff,
        runner: Submits,
        rules: Rules,
        space: Space = Space(),  # noqa: B008
    ) -> None:
        self.party = party = Party(wallet, escrow, self.role, SCHEMA, self)
        self._tariff, self._rules, self._access = tariff, rules, Access(party)
        self._storage = storage = Storage(party.database, party.path, space)
        self.auditors = Auditors(rules.auditors, escrow, wallet.account, party.database)
        computing = Computing(runner, party.lock, self._save, self._cannot_run, storage.cannot_save)
        self.holder = holder = Holder(party, storage, computing, charge_of, self._begin)
        self._runner, self._computing, self._tasks = runner, computing, holder.tasks
        self.status = Status(self._access, holder, self._deadlines, self._gauges)
        self._gas_money = self.status.gas_money
        self._admission = ServerAdmission(holder, rules, tariff, self.auditors, self._gas_money)
        self._bundles = BundleRuns(holder, self._admission, rules, self.auditors, self._computed)
        self.intake = Intake(self._access, holder, self._admission)
        self.queries = Queries(self._access, holder, self._is_public, self._waits_for)
        self.handlers: Handlers = {
            messages.INPUTS: self._receive,
            messages.CANCEL: self._cancel,
            messages.BILL: self._bill,
        }
        source = AuditSource(holder, self._admission.refuse)
        self._handover = Handover(source, self._peer_of, wallet.pace.poll)
        self._releasing = releasing.Releasing(rules.policy, rules.max_stake)
        self._gathering = backlog.Gathering(rules, wallet.pace.poll)
        self._waits: dict[bytes, str] = {}
        """This says why each of some tasks is not released yet."""
        self._newly_computed = self._fund = 0

    def close(self) -> None:
        self._handover.tend(())
        self._computing.close()
        self.party.close()

    @property
    def fund(self) -> int:
        """The server can stake this in all, locked or not. A slash shrinks it."""
        with self.party.lock:
            if self.party.is_current:
                ledger, me = self.party.ledger, self.party.address
                fund = ledger.free[me] + ledger.staked[me]
                if self._rules.fund is not None:
                    fund = min(fund, self._rules.fund - ledger.slashed[me])
                self._fund = max(fund, 0)
            return self._fund

    # For the routes

    def offer(self) -> Offer:
        tariff = self._tariff
        if tariff.bundles and tariff.metering:
            # A cluster's workers come and go.
            metering = replace(tariff.metering, slots=slots(self._runner.size))
            tariff = replace(tariff, bundles=replace(tariff.bundles, metering=metering))
        offer = self.status.offer(tariff, messages.CANCEL, messages.BILL)
        return replace(offer, staking=self._rules.staking(self.auditors, self._fund))

    def _receive(self, sender: str, sent: Mapping[bytes, AnyWork]) -> Taken:
        self.auditors.freshen()
        taken = self.intake.receive(sender, sent)
        with self._access.serving():
            late = self._admission.turn_away_late()
        answers = {task: late.get(task, answer) for task, answer in taken.answers.items()}
        return replace(Taken.of(answers), missing=taken.missing)

    def _cancel(self, sender: str, asked: Tasks) -> Tasks:
        with self._access.serving():
            if not (entries := self._access.entries(sender, asked.tasks)):
                raise NotYet
            tasks = [self._tasks.of(entry) for entry in entries]
            dropped = list(filter(self._admission.may_cancel, tasks))
            self._admission.refuse(dict.fromkeys(dropped, CANCELLED_BY_CLIENT))
            for task in tasks:
                self._bundles.cancel(task)
        return Tasks([task.entry.id for task in dropped])

    def _bill(self, sender: str, asked: OneTask) -> Billed:
        with self._access.serving():
            self.queries.require_readable(sender, asked.task)
            if (bill := self._storage.bills.get(asked.task)) is None:
                raise NotYet
        return Billed(bill)

    def _is_public(self, entry: Entry | None, outcome: Outcome | None) -> bool:
        if entry:
            task = self._tasks.all.get(entry.id)
            return entry.claim is not None and not (task and task.refusal)
        return outcome not in (None, "refunded")

    def _waits_for(self, task: OpenTask) -> str | None:
        if task.entry.claim:
            return None
        shortage = self._gas_money.shortage()
        return f"it waits for gas: {shortage}" if shortage else self._waits.get(task.entry.id)

    def _deadlines(self) -> Iterator[int]:
        for entry in (task.entry for task in self._tasks.held.values()):
            if entry.audit:
                yield entry.audit.verdict_by
            elif not entry.claim:
                yield entry.batch.terms.release_by

    def _gauges(self) -> list[Gauge]:
        locked = self.party.ledger.staked[self.party.address]
        return [
            ("fund", "All that can be staked, in the asset's smallest unit", self.fund),
            ("fund_locked", "The part of the fund that is under deposits", locked),
        ]

    def _peer_of(self, auditor: str) -> Peer | None:
        return self.auditors.peer(auditor) if self.status.is_listening else None

    # Computing

    def _begin(self, task: OpenTask, _: AnyWork) -> None:
        if task.is_bundle:
            self._bundles.begin(task)
        elif output := self.holder.stored_output(task):
            self._computed(task, output)
        else:
            entry = task.entry
            rank, deadline = (0, 0.0) if entry.claim else (1, self._rules.last_call(entry))
            self.holder.compute(task, task.computation(entry.parties.client, rank, deadline))

    def _save(self, finished: Sequence[Finished]) -> None:
        self._bundles.note_compiling(finished)
        for task, output in self.holder.save(finished).items():
            if output:
                self._computed(task, output)
            else:
                self._bundles.saved(task)
        for task, one in ((self._tasks.all[one.task], one) for one in finished):
            window = task.entry.batch.terms.audit_window
            if not task.is_bundle and audit_load.outlasts_audit(one.seconds, window):
                self._admission.refuse({task: _NO_AUDIT})

    def _computed(self, task: OpenTask, output: bytes) -> None:
        self.holder.computed(task, output)
        claim, id = task.entry.claim, task.entry.id
        if claim and structs.commitment(id, output) != claim.result.commitment:
            warn(f"task {id.hex()[:16]} now gives another output than the one committed to")
            self.holder.refuse(task, _ANOTHER_OUTPUT, Stage.CONTRADICTED)
        # Waking for each of many quick tasks would turn one release into many.
        self._newly_computed += 1
        if not self._computing or self._newly_computed >= MAX_TASKS:
            self.party.wake.set()

    def _cannot_run(self, id: bytes, error: BondworkError, is_to_blame: bool) -> None:
        if self.holder.lose_if_damaged(id, error) or not is_to_blame:
            return
        if (task := self._tasks.all[id]).is_bundle:
            self._bundles.cannot_run(task, error)
        else:
            self._admission.refuse({task: Refusal(f"it cannot be run: {error}")})

    # The turn

    def restore(self) -> None:
        self._admission.checked_against = None
        self.holder.restore()
        for task in self._tasks.at(Stage.LOST):
            self._bundles.hold_outputs(task)

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        self.holder.note(event, endings)
        for id in _released_by(event) if self.party.is_current else ():
            # Its release was on its way when it was given up.
            if (task := self._tasks.all.get(id)) and task.stage is Stage.REFUSED:
                self._tasks.drop(id)
                self.holder.hold_again(task.entry)
            self._bundles.hold_outputs(self._tasks.all.get(id))

    def act(self) -> None:
        self._computing.check()
        if not self.party.is_current:
            return
        self.auditors.keep_track(is_busy=bool(self._tasks.held))
        self._release_and_refund()
        self._gas_money.keep_track(is_busy=bool(self._tasks.held) or self.party.is_sending())
        if self.holder.is_time_to_tidy():
            with self.party.lock:
                self.auditors.remember()
                # Their client may never come to take its refund.
                unheld = self._tasks.at(Stage.REFUSED, Stage.LOST, Stage.UPLOADING)
                past = self.party.clock.now - LONG_OVERDUE
                self.holder.forget(
                    t for t in unheld if not t.entry.claim and is_overdue(t.entry, past)
                )
                self.holder.tidy()

    def _release_and_refund(self) -> None:
        party, held = self.party, self._tasks.held.values()
        notes, now = [note for note in party.outbox.in_flight.values() if note], party.clock.now
        with party.lock:
            self._newly_computed = 0
            self._bundles.keep_deadlines(now)
            fund = Shares(self.fund, self._rules.client_share)
            committed = backlog.Committed.of(party.ledger, party.address, fund, notes, held)
            self._admission.give_up(committed, self._waits_for)
            unsent = committed.unsent(held)
            self._waits = waits = {
                task.entry.id: why for task in unsent if (why := auditor_wait(task, self.auditors))
            }
            # A policy may wait for what is being computed, but not for what may never be done.
            ready = [
                task
                for task in unsent
                if task.entry.id not in waits and not self._computing.has_failed(task.entry.id)
            ]
            billed, releases = self._advance_bundles(ready, committed, now)
            plain = (task for task in ready if not task.is_bundle)
            backlogs = self._gathering.backlogs(plain, fund, now, waits)
            hashes = {task.entry.id: task.output for task in ready if task.output}
            refused = [task.entry for task in committed.unsent(self._tasks.at(Stage.REFUSED))]
            going = committed.in_flight.union(billed, *map(releasing.task_ids, releases))
            self._handover.tend(held, going, party.caught_up_at)
        gas, batches = party.gas_rules, len({task.entry.batch.batch for task in unsent})
        self._gas_money.owed = gas.release(len(unsent) + 1, len(unsent) + 1, batches + 1)
        self._gas_money.owed += gas.release_metered() * sum(t.entry.is_metered for t in unsent)
        self._gas_money.each = gas.release(MAX_TASKS, MAX_TASKS, 1) // MAX_TASKS
        for id, (call, fee) in billed.items():
            party.send(f"release the bundle {id.hex()[:16]}", call, backlog.note_of([id], fee))
        releases += self._releasing.choose(backlogs, fund, gas.most_released(batches=batches or 1))
        for release in releases:
            tasks = releasing.task_ids(release)
            action = f"release {len(tasks)} from task {tasks[0].hex()[:16]}"
            note = backlog.note_of(tasks, releasing.deposits(release))
            party.send(action, partial(self._release_call, release, hashes), note)
        for group in self._gathering.refunds(refused, now):
            action = f"give up {len(group)} from task {group[0].id.hex()[:16]}"
            note = backlog.note_of((entry.id for entry in group), 0)
            party.send(action, partial(refund, party.escrow, group), note)

    def _advance_bundles(
        self, ready: Sequence[OpenTask], committed: backlog.Committed, now: float
    ) -> tuple[dict[bytes, tuple[Callable[[], Call], int]], list[Release]]:
        """Start those that may. Return the metered releases with their deposits, and the others."""
        waits, computed = self._waits, [task for task in ready if task.is_bundle and task.output]
        if self._handover.is_behind(now):
            waits |= {
                task.entry.id: backlog.FOR_AUDITS
                for task in computed
                if not task.entry.is_metered or now < self._rules.hurry_at(task.entry)
            }
            computed = [task for task in computed if task.entry.id not in waits]
        metered = (task for task in computed if task.entry.is_metered)
        billed = {
            task.entry.id: (self._metered_call(task), task.fee)
            for task in backlog.metered_releases(metered, committed, waits)
        }
        rooms = backlog.AuditorRooms(partial(auditor_room, self.auditors))
        rooms.count(self._tasks.held.values(), committed.in_flight)
        fixed = (task for task in computed if not task.entry.is_metered)
        releases = backlog.bundle_releases(fixed, committed, rooms, waits)
        waiting = (task for task in ready if task.stage is Stage.HELD)
        for task in backlog.metered_starts(waiting, committed, waits):
            self._bundles.start(task)
        return billed, releases

    def _metered_call(self, task: OpenTask) -> Callable[[], Call]:
        assert task.output
        entry = task.entry
        return partial(
            self.party.escrow.call,
            *("releaseMetered", entry.parties.client, entry.parties.auditor, selection([entry])),
            *(structs.commitment(entry.id, task.output), task.wage, task.fee),
        )

    def _release_call(self, release: Release, hashes: Mapping[bytes, bytes]) -> Call:
        salt = secrets.token_bytes(32)
        arguments = releasing.release_arguments(release, self.party.ledger.pending, hashes, salt)
        return self.party.escrow.call("release", *arguments)


def _released_by(event: Event) -> list[bytes]:
    if isinstance(event, Released):
        return [claim.task for claim in event.release.claims]
    # This is all that a metered release shows.
    return [event.audit.task] if isinstance(event, AuditOpened) else []
