"""Takes a server's bundles from their stored inputs to the hash that it commits to.

A bundle with a fixed price runs to its end or is refunded. A metered one waits for its auditor and
the fund before it starts, and from then on every reason to stop ends it with a bill.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._daemon.computing.computing import COMPILING, Finished, Load
from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import UNKNOWN_PROGRAM, OpenTask, Stage
from bondwork._daemon.storage.chunks import Chunk, gaps
from bondwork._daemon.storage.packed_inputs import PackedInputs
from bondwork._protocol import messages
from bondwork._protocol.bundles import Bundle
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import Refusal
from bondwork._protocol.metering.bill import Bill, listed_items, salt_for
from bondwork._protocol.metering.listing import FalseListing, Listing
from bondwork._server import audit_load
from bondwork._server.admission import CANCELLED_BY_CLIENT, ServerAdmission
from bondwork._server.allowances import BundleAllowances
from bondwork._server.allowed_auditors import Auditors
from bondwork._server.audit_source import LOST_OUTPUTS
from bondwork._server.rules import Rules, bundle_refusal, carry_seconds
from bondwork._store.database import transaction
from bondwork._work.blobs import DamagedBlob
from bondwork._work.chunks import Request

# Once an item has run, a reason must tell nothing of its data: nobody pays for a refused bundle.
_NO_ROOM = Refusal(f"{messages.TOO_BUSY}: it has no room for the outputs", messages.BUSY)
_NO_AUDIT = Refusal(
    "an audit of this bundle could run out of time or room: it needs a longer audit window, or"
    " fewer items"
)
_CANNOT_RUN = Refusal("it cannot be run: an item fails on this machine")
_TOO_LATE = Refusal(f"{messages.TOO_BUSY}: the release deadline is too near", messages.BUSY)


class BundleRuns:
    """Call it under the party's lock. `computed` gets each bundle that is done, with its root."""

    def __init__(
        self,
        holder: Holder,
        admission: ServerAdmission,
        rules: Rules,
        auditors: Auditors,
        computed: Callable[[OpenTask, bytes], None],
    ) -> None:
        self._holder, self._party, self._storage = holder, holder.party, holder.storage
        self._computing, self._admission, self._computed = holder.computing, admission, computed
        self._rules, self._auditors = rules, auditors

    def begin(self, task: OpenTask) -> None:
        """Go on with a held bundle from what the disk has."""
        chunks = self._storage.chunks.of(task.entry.id)
        self._count(task, chunks)
        if task.entry.is_metered and not (chunks or task.entry.claim):
            self._check_audit(task, ())
            self._party.wake.set()
        else:
            self.start(task, chunks)

    def start(self, task: OpenTask, chunks: Sequence[Chunk] = ()) -> None:
        entry = task.entry
        owed = self._owed(task, chunks)
        todo = gaps(chunks, task.outline.items) if owed is None else owed
        # The inputs of a bundle that is not released are checked, even if nothing is left to run.
        if not todo and entry.claim:
            self._finish(task, chunks)
            return
        rank, deadline = (0, 0.0) if entry.claim else (1, self._rules.last_call(entry))
        first = [COMPILING] if todo and task.program.module else []
        computation = task.computation(entry.parties.client, rank, deadline, first + todo)
        computation.prepare = partial(self._prepare, entry)
        computation.allowances = self._allowances(task, chunks) if owed is None else None
        self._holder.compute(task, computation)
        if owed is None and not entry.claim and self._is_cancelled(task):
            self._computing.stop(entry.id)

    def note_compiling(self, finished: Iterable[Finished]) -> None:
        for one in (one for one in finished if not one.outputs):
            task = self._holder.tasks.all[one.task]
            if module := task.program.module:
                task.compile_seconds = self._storage.compile_times.longest(module, one.seconds)

    def saved(self, task: OpenTask) -> None:
        """More of the bundle's outputs are on the disk."""
        id, is_metered = task.entry.id, task.entry.is_metered
        if not (self._holder.charge(task) and self._holder.has_room(0)) and not task.entry.claim:
            if not is_metered:
                self._admission.refuse({task: _NO_ROOM})
                return
            self._stop(task)
        if self._computing.is_done(id):
            self._finish(task, self._storage.chunks.of(id))
        elif not is_metered:
            self._check_audit(task, ())

    def cannot_run(self, task: OpenTask, error: BondworkError) -> None:
        if task.entry.is_metered and task.done and self._stop(task):
            return
        has_begun = task.done or self._computing.has_begun(task.entry.id)
        refusal = _CANNOT_RUN if has_begun else Refusal(f"it cannot be run: {error}")
        self._admission.refuse({task: refusal})

    def cancel(self, task: OpenTask) -> None:
        """A metered bundle that has begun ends with the items that are running."""
        if task.entry.is_metered and not task.entry.claim:
            self._storage.tasks.cancel(task.entry.id)
            self._stop(task)

    def keep_deadlines(self, now: float) -> None:
        for task in self._holder.tasks.at(Stage.COMPUTING):
            is_late = task.entry.is_metered and now >= self._rules.hurry_at(task.entry)
            if is_late and self._stop(task) and now >= self._rules.last_call(task.entry):
                self._finish(task, self._storage.chunks.of(task.entry.id))

    def hold_outputs(self, task: OpenTask | None) -> None:
        """The audit of a released bundle can do without the server's copy of the program."""
        if not (task and task.stage is Stage.LOST and task.entry.claim):
            return
        works, digest = self._storage.works, task.entry.task.work
        try:
            items, limits = works.items(digest), works.limits(digest)
        except DamagedBlob:
            return
        if items:
            task.describe(bundle := Bundle(UNKNOWN_PROGRAM, items, limits))
            if self._owed(task, self._storage.chunks.of(task.entry.id)) == []:
                self._holder.hold(task, bundle)
                self._holder.lose(task)

    def _count(self, task: OpenTask, chunks: Sequence[Chunk]) -> None:
        task.done = sum(len(chunk.items) for chunk in chunks)
        task.output_size = sum(chunk.size + len(chunk.hashes) for chunk in chunks)

    def _owed(self, task: OpenTask, chunks: Sequence[Chunk]) -> list[range] | None:
        """Return what the listing still lacks, or None while it may yet have any of the items."""
        lacking = gaps(chunks, task.outline.items)
        if not task.entry.is_metered:
            return lacking
        try:
            bill = self._storage.bills.get(task.entry.id)
        except DamagedBlob as error:
            warn(str(error))
            return []  # The chunks give the same bill again.
        if bill is None:
            return None
        listed = set(listed_items(bill))
        return _runs([item for gap in lacking for item in gap if item in listed])

    def _stop(self, task: OpenTask) -> bool:
        """Start no further item, if the bundle may still end early. Say whether it may."""
        return not task.entry.claim and self._computing.stop(task.entry.id)

    def _is_cancelled(self, task: OpenTask) -> bool:
        stored = self._storage.tasks.get(task.entry.id)
        return bool(stored and stored.is_cancelled)

    def _prepare(self, entry: Entry) -> Load:
        """This waits for the bundle's turn, so that those in the queue take little memory."""
        with self._party.lock:
            bundle = self._storage.works.work(entry.task.work)
        assert isinstance(bundle, Bundle)
        inputs, _ = PackedInputs.checked(self._storage.blobs, bundle.items)
        return lambda items: (bundle.program, Request(bundle.limits, inputs.read(items)))

    def _allowances(self, task: OpenTask, chunks: Sequence[Chunk]) -> BundleAllowances:
        entry, clock = task.entry, self._party.clock
        window, carry = entry.batch.terms.audit_window, carry_seconds(task, self._rules)
        task.load = audit_load.load(carry, window)
        # A released bundle comes here only if the state was lost, and then every item may be owed.
        until = float(entry.audit.verdict_by) if entry.audit else self._rules.hurry_at(entry)
        spare = math.inf if entry.claim else audit_load.most_seconds(window) - carry
        return BundleAllowances(
            *(task.outline, chunks, self._rules.fuel_rate),
            seconds_left=lambda: until - clock.now,
            spare_seconds=lambda: spare - task.compile_seconds,
        )

    def _finish(self, task: OpenTask, chunks: Sequence[Chunk]) -> None:
        owed = self._owed(task, chunks)
        if owed:
            warn(LOST_OUTPUTS)
            self._holder.hold_again(task.entry)
            return
        if not task.entry.is_metered:
            listing = Listing(task.outline, b"".join(chunk.hashes for chunk in chunks))
            self._computed(task, listing.root)
        elif bill := self._bill(task, chunks, is_new=owed is None):
            task.wage, task.fee = bill.wage, bill.fee
            self._computed(task, bill.root)
        elif task.entry.claim:
            self._computed(task, bytes(32))
        else:
            self._admission.refuse({task: self._why_none(task)})
        self._check_audit(task, chunks)
        self._party.wake.set()

    def _bill(self, task: OpenTask, chunks: Sequence[Chunk], is_new: bool) -> Bill | None:
        """Save the bill for what is done. From then on, it only ever comes out the same."""
        id, window = task.entry.id, task.entry.batch.terms.audit_window
        kept = list(chunks)
        if is_new and not task.entry.claim:
            kept = audit_load.auditable(chunks, task.outline.most_sampled, window)
        salt = salt_for(bytes(self._party.wallet.account.key), id)
        try:
            bill = Bill(task.outline, salt, [line for chunk in kept for line in chunk.lines])
        except FalseListing:
            return None
        with transaction(self._storage.database):
            for chunk in set(chunks).difference(kept):
                self._storage.chunks.drop(id, chunk.items.start)
            self._storage.bills.put(id, bill.encode())
        self._count(task, kept)
        return bill

    def _why_none(self, task: OpenTask) -> Refusal:
        """Say why no item of a metered bundle can be billed."""
        if self._is_cancelled(task):
            return CANCELLED_BY_CLIENT
        if task.done:
            return _NO_AUDIT
        if reason := bundle_refusal(task, (), self._rules, self._auditors):
            return Refusal(reason)
        return _CANNOT_RUN if self._computing.has_left_out(task.entry.id) else _TOO_LATE

    def _check_audit(self, task: OpenTask, chunks: Sequence[Chunk]) -> None:
        """Set the bundle's load, and refuse one that is too great unless it has a bill."""
        reason = bundle_refusal(task, chunks, self._rules, self._auditors)
        if reason and not (task.entry.is_metered and task.done):
            self._admission.refuse({task: _NO_AUDIT if task.done else Refusal(reason)})


def _runs(items: Sequence[int]) -> list[range]:
    """Join rising indices into ranges."""
    groups = groupby(enumerate(items), key=lambda pair: pair[1] - pair[0])
    runs = ([item for _, item in group] for _, group in groups)
    return [range(run[0], run[-1] + 1) for run in runs]
