"""This table holds a client's attempts, and `change` is the one place that moves them on.

No other module writes to it, but for the sweep of old rows. Writes join the caller's transaction.
"""

import os
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from bondwork._base import clock
from bondwork._client.store.attempt import FINISHED, ON_CHAIN, UNFINISHED, Attempt, State
from bondwork._client.store.cap_table import CapTable
from bondwork._client.store.deal import read_deal
from bondwork._client.store.transitions import TRANSITIONS, IllegalChange
from bondwork._protocol import bundles

_COLUMNS = ", ".join(f"tasks.{name}" for name in Attempt._fields[:-1])
_STATE = Attempt._fields.index("state")
_UNCOLLECTED = (
    "SELECT job FROM tasks INDEXED BY tasks_uncollected"
    " WHERE ended_at IS NULL AND state != 'replaced'"
)
_PAGE, _BILLS = 128, 16


def _among(states: Iterable[State]) -> str:
    return f"state IN ({', '.join(repr(state.value) for state in states)})"


class NewAttempt(NamedTuple):
    job: str
    position: int
    items: int
    sample: int
    work: bytes
    wished_budget: str | None
    most: str
    name: bytes
    estimate_text: str | None = None
    place_list: bytes | None = None
    ran_out: str | None = None
    tries: int = 1
    avoided: str = ""
    fallback: int | None = None


class AttemptTable:
    def __init__(self, database: sqlite3.Connection, caps: CapTable) -> None:
        self._database, self._caps = database, caps
        self._open: dict[bytes, Attempt] = {}

    # Reading

    def find(self, id: bytes) -> Attempt | None:
        return next(iter(self._select("tasks.id = ?", id)), None)

    def open(self, ids: Iterable[bytes]) -> dict[bytes, Attempt]:
        """Only the running client changes attempts that are on the chain, so these are cached."""
        self._open = {id: task for id in ids if (task := self._open.get(id) or self.find(id))}
        return dict(self._open)

    def get(self, number: int) -> Attempt:
        return self._select("number = ?", number)[0]

    def names(self, task: Attempt) -> list[str]:
        """Say where each of its outputs belongs. A job that a program started names no places."""
        if not (saved := self.packed_names(task)):
            return [f"{task.job}-{place}.out" for place in task.places]
        names = bundles.unpack(saved) if task.items else [saved]
        return [os.fsdecode(names[item]) for item in task.own_items]

    def packed_names(self, task: Attempt) -> bytes:
        return bytes(*self._column("SELECT name FROM tasks WHERE number = ?", task.number))

    def in_state(self, *states: State) -> list[Attempt]:
        return self._select(_among(states))

    def of_job(self, job: str, *states: State, limit: int = -1) -> list[Attempt]:
        condition = f"{_among(states)} AND job = ? ORDER BY position LIMIT ?"
        return self._select(condition, job, limit, index="tasks_by_state")

    def waiting(self, job: str, limit: int, only_raised: int | None) -> list[Attempt]:
        """Given the place `only_raised`, leave out the other inputs that need a higher limit."""
        condition = (
            "state = 'waiting' AND job = ?"
            " AND (ran_out IS NULL OR position = coalesce(?, position)) ORDER BY position LIMIT ?"
        )
        return self._select(condition, job, only_raised, limit, index="tasks_by_state")

    def of_batch(self, batch: bytes) -> list[Attempt]:
        return self._select("batch = ? ORDER BY number", batch)

    def of_stopped_jobs(self, *states: State) -> list[Attempt]:
        return self._select(f"{_among(states)} AND stopped NOT NULL")

    def with_outputs_from(self, server: str) -> list[Attempt]:
        """Find those that are not yet doubtful, and that the auditor has not run in full."""
        found = self._select(
            f"{_among((State.HELD, State.DONE))} AND server = ? AND NOT doubtful"
            " AND (verdict IS NULL OR items > sample)",
            server,
        )
        return [task for task in found if not task.is_fully_audited]

    def lately_billed(self, job: str) -> list[Attempt]:
        condition = "billed_text NOT NULL AND job = ? ORDER BY number DESC LIMIT ?"
        return self._select(condition, job, _BILLS, index="tasks_billed")

    def doubtful(self, session: str, job: str | None) -> list[Attempt]:
        """Find them in one job or all of the session's, even if they have since been replaced."""
        condition = "doubtful AND session = ? AND job = coalesce(?, job)"
        return self._select(f"{condition} ORDER BY position", session, job, index="tasks_doubtful")

    def doubted_before(self, task: Attempt) -> list[Attempt]:
        """Find the earlier tries whose doubtful outputs this one replaces."""
        condition = "job = ? AND position BETWEEN ? AND ? AND number < ? AND doubtful"
        values = task.job, 0 if task.items else task.position, task.position, task.number
        found = self._select(condition, *values, index="tasks_by_job")
        return [earlier for earlier in found if task.position in earlier.places]

    def latest_for(self, task: Attempt) -> list[Attempt]:
        """Find the attempts that stand for the task's inputs now."""
        found, left = [], set(task.places)
        while left:
            found += self.from_position(task.job, min(left), limit=1)
            left -= {min(left), *found[-1].places}
        return found

    def tries_after(self, job: str, last: Attempt | None) -> list[Attempt]:
        """Read the next page of all the job's rows."""
        after = (last.position, last.number) if last else (-1, -1)
        condition = "job = ? AND (position, number) > (?, ?) ORDER BY position, number LIMIT ?"
        return self._select(condition, job, *after, _PAGE, index="tasks_by_job")

    def from_position(self, job: str, position: int, limit: int) -> list[Attempt]:
        """Read the latest try at each of the job's tasks, from `position` on."""
        condition = "job = ? AND position >= ? AND state != ? ORDER BY position LIMIT ?"
        return self._select(condition, job, position, State.REPLACED, limit, index="tasks_by_job")

    def finished_after(self, turn: int, session: str) -> list[Attempt]:
        condition = "finished > ? AND session = ? ORDER BY finished LIMIT ?"
        return self._select(condition, turn, session, _PAGE)

    def last_turn(self) -> int:
        return int(*self._column("SELECT last FROM turns"))

    def counts(self, job: str) -> Counter[State]:
        """Count the job's inputs by their state."""
        rows = self._database.execute(
            "SELECT state, sum(max(items, 1) - passed_on) FROM tasks INDEXED BY tasks_by_state"
            f" WHERE {_among((*UNFINISHED, *FINISHED))} AND job = ? GROUP BY state",
            (job,),
        )
        return Counter({State(state): count for state, count in rows})

    def unfinished_jobs(self, session: str | None = None, limit: int = -1) -> list[str]:
        query = (
            "SELECT DISTINCT job FROM tasks INDEXED BY tasks_by_state CROSS JOIN jobs"
            f" ON jobs.id = job WHERE {_among(UNFINISHED)} AND ready"
            " AND (?1 IS NULL OR session = ?1) LIMIT ?2"
        )
        return self._column(query, session, limit)

    def uncollected_jobs(self) -> list[str]:
        """List the jobs with a task whose result nobody has taken yet, oldest first."""
        return self._column(
            f"SELECT id FROM jobs WHERE ready AND id IN ({_UNCOLLECTED}) ORDER BY rowid"
        )

    def is_uncollected(self, job: str) -> bool:
        return bool(self._column(f"{_UNCOLLECTED} AND job = ? LIMIT 1", job))

    def doubtful_jobs(self) -> list[str]:
        return self._column(
            "SELECT DISTINCT job FROM tasks INDEXED BY tasks_doubtful WHERE doubtful"
        )

    def packed_outputs(self) -> set[bytes]:
        return set(self._column("SELECT packed FROM tasks WHERE packed NOT NULL"))

    # Writing

    def add(self, tasks: Iterable[NewAttempt]) -> None:
        self._database.executemany(
            f"INSERT INTO tasks ({', '.join(NewAttempt._fields)}, state)"
            f" VALUES ({'?, ' * len(NewAttempt._fields)}'waiting')",
            tasks,
        )

    def change(self, task: Attempt, state: State | None = None, **fields: Any) -> Attempt:
        """Apply a transition to the row as it is now, and keep its job's caps in step with it."""
        assert self._database.in_transaction, "another process could change what was read"
        before = self.get(task.number)
        after = before._replace(state=state or before.state, **fields)
        allowed = TRANSITIONS.get((before.state, after.state))
        if allowed is None or not allowed.issuperset(fields):
            raise IllegalChange(f"{before.state} cannot become {after.state} with {[*fields]}")
        settings = [f"{name} = ?" for name in ("state", *fields)]
        if after.state != before.state:
            place = "(SELECT last + 1 FROM turns)" if after.state in FINISHED else "NULL"
            settings.append(f"finished = {place}")
        self._database.execute(
            f"UPDATE tasks SET {', '.join(settings)} WHERE number = ?",
            (after.state, *fields.values(), task.number),
        )
        if more := after.exposure - before.exposure:
            self._caps.count(before.job, more)
        self._open.pop(before.id, None)
        return after

    def follow(self, task: Attempt, new: NewAttempt) -> Attempt | None:
        """Add a waiting row for inputs of `task`, unless one of the job's caps has no room."""
        if int(new.most) > self._caps.room(task.job):
            return None
        self._caps.count(task.job, int(new.most))
        self.add([new])
        self._database.execute("UPDATE tasks SET ended_at = NULL WHERE number = ?", (task.number,))
        return self.get(*self._column("SELECT last_insert_rowid()"))

    def collected(self, tasks: Iterable[Attempt]) -> None:
        """Their results are safe elsewhere, so they and their earlier tries may go in a while."""
        self._database.executemany(
            "UPDATE tasks INDEXED BY tasks_by_job SET ended_at = ?1"
            " WHERE job = ?2 AND position = ?3 AND ended_at IS NULL AND NOT EXISTS ("
            " SELECT 1 FROM tasks INDEXED BY tasks_by_job"
            f" WHERE job = ?2 AND position = ?3 AND {_among(UNFINISHED)})",
            [(clock.wall(), task.job, task.position) for task in tasks],
        )

    def align(self, is_on_chain: Callable[[bytes], bool]) -> None:
        """Bring the states into line with a ledger that was built anew, as after a reorg."""
        for task in self.in_state(State.DRAFTED, *ON_CHAIN):
            if is_on_chain(task.id) == (task.state == State.DRAFTED):
                self.change(task, State.SUBMITTED if is_on_chain(task.id) else State.DRAFTED)

    def move(self, job: str, new_job: str) -> None:
        self._database.execute("UPDATE tasks SET job = ? WHERE job = ?", (new_job, job))

    def drop(self, job: str) -> None:
        """The job must never have been started."""
        self._database.execute("DELETE FROM tasks WHERE job = ?", (job,))

    def _column(self, query: str, *values: object) -> list[Any]:
        return [value for (value,) in self._database.execute(query, values)]

    def _select(self, condition: str, *values: object, index: str = "") -> list[Attempt]:
        table = f"tasks INDEXED BY {index}" if index else "tasks"
        query = f"SELECT {_COLUMNS}, deal FROM {table} CROSS JOIN jobs ON jobs.id = job"
        rows = self._database.execute(f"{query} WHERE {condition}", values).fetchall()
        return [
            Attempt._make((*row[:_STATE], State(row[_STATE]), *row[_STATE + 1 :], read_deal(deal)))
            for *row, deal in rows
        ]
