"""An auditor admits a metered bundle before its server starts, and is then bound to judge it.

Otherwise a client could send a module that only the server can compile, and read the bill of the
void bundle on the chain.
"""

from functools import partial

from bondwork._base.errors import BondworkError
from bondwork._daemon.computing.computing import COMPILING, Inputs
from bondwork._daemon.holder import Holder
from bondwork._daemon.open_task import OpenTask, is_overdue
from bondwork._protocol.ledger import Entry
from bondwork._protocol.messages import Refusal
from bondwork._protocol.offers import MeteringTerms
from bondwork._protocol.outline import Outline
from bondwork._work.chunks import Request

_AFTER_AUDITS = 2
_COMPILING_SHARE = 1 / 5
"""Compiling may take this part of the audit window."""


def room_for(work: Outline) -> int:
    """Return the most that a metered bundle's bill, outputs and sampled inputs can come to."""
    inputs = min((work.sample + 1) * work.input_size, work.packed_size)
    # Each output's hash is stored beside the output too.
    return work.bundle_size - work.packed_size + 32 * work.items + inputs


class Admitted:
    """It owns the table `admissions`. Call it under the party's lock."""

    def __init__(self, holder: Holder, terms: MeteringTerms | None) -> None:
        self._holder, self._database = holder, holder.storage.database
        self._offered_keeping = terms.keeps_outputs if terms else MeteringTerms.keeps_outputs
        self._open: set[bytes] = set()

    def begin(self, task: OpenTask) -> None:
        """Take up a bundle that has passed the checks and has its room."""
        entry = task.entry
        self._open.add(entry.id)
        if entry.audit:
            self._save(entry)
        elif self._keeping(entry.id) is not None:
            self._holder.computed(task, entry.task.work)
        else:
            share = entry.parties.client + entry.parties.server
            deadline = entry.batch.terms.release_by
            computation = task.computation(share, _AFTER_AUDITS, deadline, [COMPILING])
            computation.load = partial(self._program, entry)
            self._holder.compute(task, computation)

    def compiled(self, task: OpenTask, seconds: float) -> None:
        """The server starts once it hears that the task is computed."""
        if seconds > (most := task.entry.batch.terms.audit_window * _COMPILING_SHARE):
            self._refuse(task, f"compiling took {seconds:,.0f} s, and it allows {most:,.0f} s")
        else:
            self._save(task.entry)
            self._holder.computed(task, task.entry.task.work)

    def cannot_compile(self, task: OpenTask, error: BondworkError) -> None:
        self._refuse(task, f"it cannot run the program: {error}")

    def reserved(self) -> int:
        """Return the bytes that admitted bundles may still bring."""
        held, now = self._holder.tasks.held, self._holder.party.clock.now
        self._open = {id for id in self._open if id in held}
        waiting = (held[id] for id in self._open if not is_overdue(held[id].entry, now))
        return sum(max(room_for(task.outline) - task.output_size, 0) for task in waiting)

    def keep_outputs(self, entry: Entry) -> None:
        """Keep a matched bundle for the time that was on offer when it was admitted."""
        if (keeping := self._keeping(entry.id)) is not None:
            terms, now = entry.batch.terms, self._holder.party.clock.now
            seconds = terms.release_by + terms.audit_window + keeping - now
            self._holder.storage.tasks.owe(entry.id, seconds)

    def _program(self, entry: Entry, _: range) -> Inputs:
        bundle = self._holder.storage.works.work(entry.task.work)
        return bundle.program, Request(bundle.limits, [])

    def _refuse(self, task: OpenTask, reason: str) -> None:
        self._holder.forget([task])
        self._holder.refuse(self._holder.tasks.of(task.entry), Refusal(reason))

    def _save(self, entry: Entry) -> None:
        statement = "INSERT OR IGNORE INTO admissions VALUES (?, ?)"
        self._database.execute(statement, (entry.id, self._offered_keeping))

    def _keeping(self, task: bytes) -> int | None:
        query = "SELECT keeps_outputs FROM admissions WHERE task = ?"
        row = self._database.execute(query, (task,)).fetchone()
        return row[0] if row else None
