"""The table of a client's tasks. No other module writes to it, but for the sweep of old rows.

Writes join the caller's transaction.
"""

import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from bondwork._base import clock
from bondwork._client.store.attempt import FINISHED, ON_CHAIN, UNFINISHED, Attempt, Price, State
from bondwork._client.store.deal import read_deal

_COLUMNS = ", ".join(f"tasks.{name}" for name in Attempt._fields[:-1])
_SELECT = f"SELECT {_COLUMNS}, deal FROM tasks CROSS JOIN jobs ON jobs.id = job"
_STATE = Attempt._fields.index("state")
_PAGE = 128


def _among(states: Iterable[State]) -> str:
    return f"state IN ({', '.join(repr(state.value) for state in states)})"


class NewAttempt(NamedTuple):
    job: str
    position: int
    items: int
    sample: int
    work: bytes
    wished_budget: int | None
    most: int
    name: bytes


class AttemptTable:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._by_id: dict[bytes, Attempt] = {}

    # Reading

    def find(self, task: bytes) -> Attempt | None:
        """By its id on the chain. Only the running client changes such a task, so it is cached."""
        if task not in self._by_id and (found := self._select("tasks.id = ?", task)):
            self._by_id[task] = found[0]
        return self._by_id.get(task)

    def forget(self, task: bytes | None = None) -> None:
        """Drop a task, or all, from the cache."""
        if task is None:
            self._by_id.clear()
        else:
            self._by_id.pop(task, None)

    def get(self, number: int) -> Attempt:
        return self._select("number = ?", number)[0]

    def names(self, task: Attempt) -> bytes:
        query = "SELECT name FROM tasks WHERE number = ?"
        return bytes(self._database.execute(query, (task.number,)).fetchone()[0])

    def in_state(self, *states: State) -> list[Attempt]:
        return self._select(_among(states))

    def of_job(self, job: str, *states: State, limit: int = -1) -> list[Attempt]:
        condition = f"{_among(states)} AND job = ? ORDER BY position LIMIT ?"
        return self._select(condition, job, limit, index="tasks_by_state")

    def of_batch(self, batch: bytes) -> list[Attempt]:
        return self._select("batch = ? ORDER BY number", batch)

    def of_stopped_jobs(self, *states: State) -> list[Attempt]:
        return self._select(f"{_among(states)} AND stopped NOT NULL")

    def with_outputs_from(self, server: str) -> list[Attempt]:
        """Those that are not yet doubtful, and that the auditor has not run in full."""
        return self._select(
            f"{_among((State.HELD, State.DONE))} AND server = ? AND NOT doubtful"
            " AND (verdict IS NULL OR items > sample)",
            server,
        )

    def doubtful(self, session: str, job: str | None) -> list[Attempt]:
        """Of one job or all of the session's, and also those that have since been replaced."""
        condition = "doubtful AND session = ? AND job = coalesce(?, job)"
        return self._select(f"{condition} ORDER BY position", session, job, index="tasks_doubtful")

    def doubted_before(self, task: Attempt) -> list[Attempt]:
        condition = "job = ? AND position = ? AND number < ? AND doubtful"
        return self._select(condition, task.job, task.position, task.number, index="tasks_by_job")

    def is_doubtful(self, task: Attempt) -> bool:
        query = "SELECT 1 FROM tasks WHERE number = ? AND doubtful"
        return bool(self._database.execute(query, (task.number,)).fetchall())

    def tries_after(self, job: str, last: Attempt | None) -> list[Attempt]:
        """The next page of all the job's rows."""
        after = (last.position, last.number) if last else (-1, -1)
        condition = "job = ? AND (position, number) > (?, ?) ORDER BY position, number LIMIT ?"
        return self._select(condition, job, *after, _PAGE, index="tasks_by_job")

    def from_position(self, job: str, position: int, limit: int = _PAGE) -> list[Attempt]:
        """The latest try at each of the job's tasks, from `position` on."""
        condition = "job = ? AND position >= ? AND state != ? ORDER BY position LIMIT ?"
        return self._select(condition, job, position, State.REPLACED, limit, index="tasks_by_job")

    def finished_after(self, turn: int, session: str) -> list[Attempt]:
        condition = "finished > ? AND session = ? ORDER BY finished LIMIT ?"
        return self._select(condition, turn, session, _PAGE)

    def last_turn(self) -> int:
        """The place of the latest task to finish."""
        return int(self._database.execute("SELECT last FROM turns").fetchall()[0][0])

    def counts(self, job: str) -> Counter[State]:
        """How many of the job's inputs are in each state."""
        rows = self._database.execute(
            "SELECT state, sum(max(items, 1)) FROM tasks INDEXED BY tasks_by_state"
            f" WHERE {_among((*UNFINISHED, *FINISHED))} AND job = ? GROUP BY state",
            (job,),
        )
        return Counter({State(state): count for state, count in rows})

    def unfinished_jobs(self, session: str | None = None, limit: int = -1) -> list[str]:
        rows = self._database.execute(
            "SELECT DISTINCT job FROM tasks INDEXED BY tasks_by_state CROSS JOIN jobs"
            f" ON jobs.id = job WHERE {_among(UNFINISHED)} AND ready"
            " AND (:session IS NULL OR session = :session) LIMIT :limit",
            {"session": session, "limit": limit},
        )
        return [job for (job,) in rows]

    def uncollected_jobs(self) -> list[str]:
        """The jobs with a task whose result nobody has taken yet, oldest first."""
        rows = self._database.execute(
            "SELECT id FROM jobs WHERE ready AND id IN (SELECT job FROM tasks"
            " INDEXED BY tasks_uncollected WHERE ended_at IS NULL AND state != ?) ORDER BY rowid",
            (State.REPLACED,),
        )
        return [job for (job,) in rows]

    def is_uncollected(self, job: str) -> bool:
        found = self._database.execute(
            "SELECT 1 FROM tasks INDEXED BY tasks_uncollected"
            " WHERE ended_at IS NULL AND job = ? AND state != ? LIMIT 1",
            (job, State.REPLACED),
        )
        return bool(found.fetchall())

    def doubtful_jobs(self) -> list[str]:
        rows = self._database.execute(
            "SELECT DISTINCT job FROM tasks INDEXED BY tasks_doubtful WHERE doubtful"
        )
        return [job for (job,) in rows]

    def packed_outputs(self) -> set[bytes]:
        rows = self._database.execute("SELECT packed FROM tasks WHERE packed NOT NULL")
        return {packed for (packed,) in rows}

    # Writing

    def add(self, tasks: Iterable[NewAttempt]) -> None:
        self._database.executemany(
            f"INSERT INTO tasks ({', '.join(NewAttempt._fields)}, state)"
            " VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'waiting')",
            [
                (
                    *task[:5],
                    task.wished_budget and str(task.wished_budget),
                    str(task.most),
                    task.name,
                )
                for task in tasks
            ],
        )

    def draft(
        self, task: Attempt, server: str, price: Price, batch: bytes, id: bytes, secret: bytes
    ) -> None:
        amounts = {name: str(amount) for name, amount in price._asdict().items()}
        self.change(
            task, State.DRAFTED, server=server, batch=batch, id=id, secret=secret, **amounts
        )

    def undraft(self, task: Attempt) -> None:
        cleared = ("server", "batch", "id", "secret", "revealed_for", "output", "packed", "error")
        self.change(task, State.WAITING, **dict.fromkeys(cleared))

    def change(self, task: Attempt, state: State | None = None, **columns: Any) -> Attempt:
        """A task that finishes gets the next place in the order of finishing."""
        more = ""
        if state is not None:
            columns["state"] = state
            place = "(SELECT last + 1 FROM turns)" if state in FINISHED else "NULL"
            more = f", finished = {place}"
        settings = ", ".join(f"{name} = ?" for name in columns)
        self._database.execute(
            f"UPDATE tasks SET {settings}{more} WHERE number = ?",
            (*columns.values(), task.number),
        )
        self.forget(task.id or b"")
        return task._replace(**columns)

    def try_again(self, task: Attempt, avoided: Sequence[str], fallback: int, sample: int) -> None:
        """Replace `task` with a new row that waits."""
        self._database.execute(
            "INSERT INTO tasks (job, position, items, sample, work, wished_budget, most, name,"
            " tries, avoided, fallback, state) SELECT job, position, items, ?, work,"
            " wished_budget, most, name, tries + 1, ?, ?, 'waiting' FROM tasks WHERE number = ?",
            (sample, " ".join(avoided), fallback, task.number),
        )
        self.change(task, State.REPLACED)
        self._database.execute("UPDATE tasks SET ended_at = NULL WHERE number = ?", (task.number,))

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
        self.forget()
        for task in self.in_state(State.DRAFTED, *ON_CHAIN):
            if is_on_chain(task.id) == (task.state == State.DRAFTED):
                self.change(task, State.SUBMITTED if is_on_chain(task.id) else State.DRAFTED)

    def move(self, job: str, new_job: str) -> None:
        self._database.execute("UPDATE tasks SET job = ? WHERE job = ?", (new_job, job))

    def drop(self, job: str) -> None:
        """Only for a job that was never started."""
        self._database.execute("DELETE FROM tasks WHERE job = ?", (job,))

    def _select(self, condition: str, *values: object, index: str = "") -> list[Attempt]:
        query = (
            _SELECT.replace("FROM tasks", f"FROM tasks INDEXED BY {index}") if index else _SELECT
        )
        return [
            Attempt._make(
                (*row[:_STATE], State(row[_STATE]), *row[_STATE + 1 : -1], read_deal(row[-1]))
            )
            for row in self._database.execute(f"{query} WHERE {condition}", values).fetchall()
        ]
