"""The auditor: runs each task that is drawn or challenged, and gives its verdict."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, replace
from functools import partial

from bondwork._auditor.admission import AuditorAdmission, allowed_servers, charge_of
from bondwork._auditor.admitted import Admitted
from bondwork._auditor.open_bundles import OpenBundles, computation_of, urgency
from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow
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
from bondwork._daemon.status import Status
from bondwork._daemon.storage.schema import SCHEMA
from bondwork._daemon.storage.storage import USUAL, Space, Storage
from bondwork._party.party import Party
from bondwork._protocol import messages, offers
from bondwork._protocol.bundles import AnyWork, Bundle
from bondwork._protocol.events import AuditOpened, Event, Log, Outcome
from bondwork._protocol.ledger import Ending, Entry
from bondwork._protocol.messages import Billed, Evidence, Findings, Needs, OneTask
from bondwork._work.blobs import DamagedBlob

_VERDICTS_A_TURN = 16
"""A drawn audit that opens meanwhile must not wait for hundreds of others."""
_EXPIRE_SECONDS = 60
_LONGEST_FETCH = 24 * 3600
"""The client chooses the audit window, and must not hold room for as long as it likes."""


@contextmanager
def open_auditor(
    settings: Settings, wallet: Wallet, escrow: Escrow, wrap: Wrap | None = None
) -> Iterator["Auditor"]:
    tariff = tariff_of(settings, escrow, offers.AUDITOR_TARIFF)
    servers = allowed_servers(settings.allow_server, escrow.chain_id)
    own = space_of(settings), settings.keep_inputs, servers
    with (
        workers_of(settings, wallet, escrow, Auditor.role, wrap) as runner,
        closing(Auditor(wallet, escrow, tariff, runner, *own)) as auditor,
    ):
        yield auditor


class Auditor:
    role = "auditor"

    def __init__(
        self,
        wallet: Wallet,
        escrow: Escrow,
        tariff: offers.Tariff,
        runner: Submits,
        space: Space = Space(),  # noqa: B008
        keeps_for: int = USUAL.keep_inputs,
        servers: Collection[str] = (),
    ) -> None:
        self.party = party = Party(wallet, escrow, self.role, SCHEMA, self)
        self._access = access = Access(party)
        self._storage = storage = Storage(party.database, party.path, space)
        self._computing = Computing(
            *(runner, party.lock, self._save, self._cannot_run, storage.cannot_save),
            ranks_across_clients=False,
        )
        self.holder = holder = Holder(party, storage, self._computing, charge_of, self._begin)
        self._tasks, self._expire_at = holder.tasks, 0.0
        self._admitted = admitted = Admitted(holder, tariff.metering)
        self._bundles = OpenBundles(holder, admitted.reserved)
        self.status = Status(access, holder, lambda: (one.verdict_by for one in self._audits()))
        self._gas_money = self.status.gas_money
        self._admission = AuditorAdmission(
            holder, tariff, servers, keeps_for, self._bundles.awaits_evidence, admitted.reserved
        )
        self.intake = Intake(access, holder, self._admission)
        self.queries = Queries(access, holder, _is_public, lambda _: self._gas_money.shortage())
        self.handlers: Handlers = {
            messages.AUDIT: self._audit,
            messages.REPORT: self._report,
            messages.BILL: self._bill,
        }

    def close(self) -> None:
        self._computing.close()
        self.party.close()

    # For the routes

    def offer(self) -> offers.Offer:
        own, space = self._admission, self._storage.space
        kept = offers.Storage(min(space.for_sender, space.total // 2), own.keeps_for)
        offer = self.status.offer(own.tariff, *self.handlers)
        return replace(offer, storage=kept, servers=own.servers)

    def _audit(self, sender: str, evidence: Evidence) -> Needs:
        with self._access.serving():
            if not any(entry.audit for entry in self._access.entries(sender, [evidence.task])):
                raise NotYet
            task = self._tasks.held.get(evidence.task)
            if task is None or not task.is_bundle:
                return Needs(bundle=task is None)
            return self._bundles.take(task, sender, evidence)

    def _report(self, sender: str, asked: OneTask) -> Findings:
        with self._access.serving():
            stored = self._storage.tasks.get(asked.task)
            found = self._bundles.audits.report(asked.task)
            if not (stored and found and sender in (stored.client, found[0])):
                raise NotYet
            if not _is_public(self.party.ledger.tasks.get(asked.task), stored.outcome):
                raise NotYet
            server, report = found
            is_private = stored.is_metered and sender != server
            return Findings(**asdict(report.without_details() if is_private else report))

    def _bill(self, sender: str, asked: OneTask) -> Billed:
        with self._access.serving():
            self.queries.require_readable(sender, asked.task)
            if bill := self._bundles.audits.listing(asked.task):
                return Billed(bill)
            raise NotYet

    # Computing

    def _begin(self, task: OpenTask, work: AnyWork) -> None:
        if task.entry.is_metered:
            self._admitted.begin(task)
        if (opened := task.entry.audit) is None:
            return
        if isinstance(work, Bundle):
            self._bundles.begin(task, work, opened)
        elif output := self.holder.stored_output(task):
            self.holder.computed(task, output)
            self.party.wake.set()
        else:
            self.holder.compute(task, computation_of(task))

    def _save(self, finished: Sequence[Finished]) -> None:
        runs = [(self._tasks.all[one.task], one) for one in finished]
        plain = [one for task, one in runs if not task.is_bundle]
        for task, output in self.holder.save(plain).items():
            assert output
            self.holder.computed(task, output)
            self.party.wake.set()
        for task, one in runs:
            if not task.entry.audit:
                self._admitted.compiled(task, one.seconds)
        self._bundles.save([one for task, one in runs if task.is_bundle and task.entry.audit])

    def _cannot_run(self, id: bytes, error: BondworkError, is_to_blame: bool) -> None:
        """An auditor never gives an audit up: it tries again until the deadline."""
        task = self._tasks.all[id]
        if not self.holder.lose_if_damaged(id, error) and is_to_blame and not task.entry.audit:
            self._admitted.cannot_compile(task, error)

    # The turn

    def restore(self) -> None:
        self._bundles.restore()
        self.holder.restore()

    def note(self, event: Event, endings: list[Ending], found: Log) -> None:
        # This asks the disk, since an event may be heard twice.
        stored = self._storage.tasks
        news = [e for e in endings if (own := stored.get(e.entry.id)) and own.outcome != e.outcome]
        self.holder.note(event, endings)
        fetched = {ending.entry.id for ending in endings if self._bundles.ended(ending.entry.id)}
        for ending in news:
            self._keep_or_drop(ending.entry, ending.outcome, ending.entry.id in fetched)
        if self.party.is_current and isinstance(event, AuditOpened):
            self._bundles.opened(id := event.audit.task)
            self._tasks.drop(id)
            self.holder.hold_again(self.party.ledger.tasks[id])

    def _keep_or_drop(self, entry: Entry, outcome: Outcome, is_fetched: bool) -> None:
        """A bundle's outputs stay only if it matched."""
        if outcome != "matched":
            self._bundles.audits.drop_outputs(entry.id)
        if entry.is_metered:
            if outcome == "matched":
                self._admitted.keep_outputs(entry)
        elif _is_public(None, outcome) and not is_fetched:
            seconds = min(entry.batch.terms.audit_window, _LONGEST_FETCH)
            with suppress(DamagedBlob):
                files = self._storage.works.outline(entry.task.work).shared_size
                self._storage.tasks.keep(entry.id, seconds, files, self._storage.space.total // 16)

    def act(self) -> None:
        self._computing.check()
        if not self.party.is_current:
            return
        self._give_verdicts()
        self._gas_money.keep_track(is_busy=bool(self._tasks.held) or self.party.is_sending())
        if self.holder.is_time_to_tidy():
            with self.party.lock:
                self._expire_kept()
                self._bundles.tidy()
                self.holder.tidy()

    def _audits(self) -> list[AuditOpened]:
        audits = self.party.ledger.audits.values()
        return [one for one in audits if one.parties.auditor == self.party.address]

    def _give_verdicts(self) -> None:
        party, status, tasks, now = self.party, self.status, self._tasks, self.party.clock.now
        with party.lock:
            overdue = [task for task in tasks.at(Stage.COMPUTING) if is_overdue(task.entry, now)]
            for task in (*overdue, *map(tasks.all.__getitem__, self._computing.cannot_start(now))):
                tasks.move(task, Stage.HELD)
            self._computing.make_way(now)
            audits = sorted((one for one in self._audits() if now <= one.verdict_by), key=urgency)
            held = [tasks.held[one.audit.task] for one in audits if one.audit.task in tasks.held]
            is_sound = status.is_listening and not status.failing and not party.tracker.problem
            busy_for = clock.monotonic() - since if (since := status.busy_since) else 0.0
            self._bundles.judge(held, is_sound, busy_for)
            verdicts = [(task.entry.audit, task.output) for task in held if task.output]
        self._gas_money.owed = party.gas_rules.verdict() * (len(audits) + 1)
        self._gas_money.each = party.gas_rules.spent(party.gas_rules.verdict())
        sent = 0
        for audit, verdict in verdicts:
            assert audit
            call = partial(party.escrow.call, "verdict", audit.parties, audit.audit, verdict)
            sent += party.send(f"verdict on task {audit.audit.task.hex()[:16]}", call)
            if sent == _VERDICTS_A_TURN:
                break

    def _expire_kept(self) -> None:
        if clock.monotonic() < self._expire_at:
            return
        keeps_for, past = self._admission.keeps_for, self.party.clock.now - LONG_OVERDUE
        self._expire_at = clock.monotonic() + min(_EXPIRE_SECONDS, keeps_for)
        overdue = (task for task in self._tasks.all.values() if is_overdue(task.entry, past))
        # A node that lags may be hiding a match, after which a metered bundle's outputs are owed.
        expired = [t for t in overdue if not (t.entry.is_metered and t.entry.audit and t.output)]
        for task in self._tasks.held.values():
            if task.entry.audit or task.entry.is_metered:
                continue
            stored = self._storage.tasks.get(task.entry.id)
            if stored and stored.taken_at < clock.wall() - keeps_for:
                expired.append(task)
        self.holder.forget(expired)


def _is_public(entry: Entry | None, outcome: Outcome | None) -> bool:
    return entry is None and outcome in ("matched", "slashed")
