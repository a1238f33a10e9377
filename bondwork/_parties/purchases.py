"""The client's record of its tasks from the chain's first sight of them to their results."""

import json
import sqlite3
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from hashlib import sha256
from typing import NamedTuple

from bondwork._chain.ledger import Ending, Entry
from bondwork._chain.node import to_hex
from bondwork._http import wire
from bondwork._http.peer import Contact
from bondwork._log import warn
from bondwork._parties import revealing
from bondwork._parties.quote import Deal
from bondwork._parties.revealing import Bought
from bondwork._parties.vault import Vault
from bondwork._results import Receipt

_FINISH = "finished = (SELECT coalesce(max(finished), 0) + 1 FROM tasks)"
_WITHOUT_OUTPUT = {
    "refunded": "the server did not release it, and it was refunded",
    "void": "it was drawn for audit, the auditor stayed silent, and it was refunded",
    "lapsed": "the server gave no sound output, and was paid since the auditor stayed silent",
}
_SWEEP = (
    "DELETE FROM batches WHERE id NOT IN (SELECT batch FROM tasks WHERE batch NOT NULL)",
    "DELETE FROM jobs WHERE ready AND id NOT IN (SELECT job FROM tasks)",
)


class Owed(NamedTuple):
    """An output that only the auditor has, and until when to ask for it."""

    output_hash: bytes
    auditor: Contact
    until: float


class Purchases:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self.vault = Vault(database)
        self.open: dict[bytes, Bought] = {}
        self.owed: dict[bytes, Owed] = {}

    def submitted(self, batch: bytes) -> None:
        for task, deal, *known in self._database.execute(
            "SELECT tasks.id, deal, secret, revealed_for, delivered, output"
            " FROM tasks JOIN jobs ON jobs.id = job WHERE batch = ?",
            (batch,),
        ):
            self.open[task] = Bought(Deal.decode(deal), *known)

    def never_submitted(self, numbers: Iterable[int], reason: str) -> None:
        with self._database as database:
            database.executemany(
                f"UPDATE tasks SET error = ?, {_FINISH} WHERE number = ?",
                [(reason, number) for number in numbers],
            )

    def server_answered(self, answers: wire.Answers) -> None:
        with self._database as database:
            for task in answers.keys() & self.open.keys():
                error = answers[task] and f"the server refused it: {answers[task]}"
                database.execute(
                    "UPDATE tasks SET delivered = 1, error = ? WHERE id = ?", (error, task)
                )
                self.open[task].delivered = True
        for reason in set(filter(None, answers.values())):
            warn(f"the server refused tasks, which are refunded at their deadline: {reason}")

    def auditor_answered(self, answers: wire.Answers) -> None:
        for task in answers.keys() & self.open.keys():
            self.open[task].audit_delivered = True
            if answers[task]:
                warn(f"the auditor refused a task: {answers[task]}")

    def server_gave(self, entries: Mapping[bytes, Entry], outputs: Mapping[bytes, bytes]) -> None:
        with self._database as database:
            for task in outputs.keys() & self.open.keys():
                if not revealing.is_sound(entries[task], outputs[task]):
                    self.open[task].corrupt = True
                    continue
                digest = self.open[task].output = self.vault.put(outputs[task])
                database.execute(
                    "UPDATE tasks SET output = ? WHERE id = ? AND receipt IS NULL", (digest, task)
                )

    def auditor_gave(self, outputs: Mapping[bytes, bytes]) -> None:
        for task in outputs.keys() & self.owed.keys():
            if sha256(outputs[task]).digest() != self.owed[task].output_hash:
                warn("the auditor handed over an output that is not the one in its verdict")
            elif revealing.is_output(outputs[task]):
                self._finish_owed(task, outputs[task], None)

    def give_up_on_auditors(self, now: float) -> None:
        for task in [task for task, owed in self.owed.items() if now > owed.until]:
            self._finish_owed(task, None, "the auditor gave its verdict, but not its output")

    def revealing(self, tasks: Iterable[bytes], release: bytes) -> None:
        """Save where these tasks' secrets are about to go, unless they have gone out before."""
        fresh = [task for task in tasks if self.open[task].revealed_for is None]
        with self._database as database:
            database.executemany(
                "UPDATE tasks SET revealed_for = ? WHERE id = ?", [(release, t) for t in fresh]
            )
        for task in fresh:
            self.open[task].revealed_for = release

    def ended(self, ending: Ending, transaction: bytes, now: float) -> None:
        task = ending.entry.id
        if (bought := self.open.pop(task, None)) is None:
            return
        trusted = revealing.stands(ending, bought.output)
        owed = None if trusted else ending.output_hash
        error = None if trusted or owed else _WITHOUT_OUTPUT.get(ending.outcome, "no output came")
        receipt = json.dumps(asdict(_receipt(ending, transaction)))
        unfinished = self._database.execute(
            "UPDATE tasks SET receipt = ?, output = ?, error = coalesce(error, ?),"
            f" {'finished = NULL' if owed else _FINISH} WHERE id = ? AND finished IS NULL",
            (receipt, bought.output if trusted else None, error, task),
        ).rowcount
        if owed and unfinished:
            self.owed[task] = Owed(owed, bought.deal.auditor, now + bought.deal.audit_window)

    def sweep(self) -> None:
        self.vault.sweep(*_SWEEP)

    def _finish_owed(self, task: bytes, output: bytes | None, error: str | None) -> None:
        with self._database as database:
            database.execute(
                f"UPDATE tasks SET output = ?, error = ?, {_FINISH} WHERE id = ?",
                (output and self.vault.put(output), error, task),
            )
        del self.owed[task]


def _receipt(ending: Ending, transaction: bytes) -> Receipt:
    return Receipt(
        task=to_hex(ending.entry.id),
        outcome=ending.outcome,
        wage=ending.wage,
        audited=ending.output_hash is not None,
        audit_fee=ending.fee,
        slashed=ending.slashed,
        deposit=ending.entry.deposit,
        audit_probability=ending.entry.audit_probability,
        transaction=to_hex(transaction),
    )
