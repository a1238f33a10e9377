"""Finds a Python job that an earlier release started with the same command.

A job's id follows from its works, and that release made other works of the same script.
"""

import marshal
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import repeat, zip_longest

from bondwork._base.errors import BondworkError
from bondwork._client.store.attempt import Attempt, State
from bondwork._client.store.store import Store
from bondwork._protocol import bundles
from bondwork._python import task
from bondwork._python.guest.main import JOB
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import Code, Setup

Line = tuple[Code, bytes, str]
"""This is a program, its input, and the path of its output."""

_EARLIER_FILE = ".bondwork/task"
_STANDING = [state for state in State if state != State.REPLACED]


def earlier_jobs(store: Store) -> Iterator[str]:
    """Yield the unfinished jobs that have a Python script in that release's form."""
    for job in store.tasks.uncollected_jobs():
        with suppress(BondworkError):  # Resuming a damaged job says what is wrong with it.
            programs = (store.works.work(it.work).program for it in _tasks(store, job))
            if any(_file_of(program) == _EARLIER_FILE for program in programs):
                yield job


def does_the_same(store: Store, job: str, lines: Iterable[Line]) -> bool:
    asked = lru_cache(maxsize=8)(partial(_asked, store.works.files))
    with suppress(BondworkError):
        return all(
            old and new and old[1:] == new[1:] and asked(old[0]) == asked(new[0])
            for old, new in zip_longest(_lines(store, job), lines)
        )
    return False


def _tasks(store: Store, job: str) -> list[Attempt]:
    return store.tasks.of_job(job, *_STANDING)


def _lines(store: Store, job: str) -> Iterator[Line]:
    for each in _tasks(store, job):
        if isinstance(work := store.works.work(each.work), bundles.Bundle):
            inputs = bundles.unpack(store.works.files.read(work.items.packed))
        else:
            inputs = [work.input]
        yield from zip(repeat(work.program), inputs, store.tasks.names(each), strict=False)


def _file_of(code: Code) -> str | None:
    """Name the file that holds the user's source, if the program is Python."""
    files = code.files if isinstance(code, Setup) else {}
    return next((path for path in (JOB, _EARLIER_FILE) if files.get(path)), None)


def _asked(blobs: BlobFolder, code: Code) -> object:
    """Return what the user has chosen of a program."""
    if not isinstance(code, Setup) or not (blob := code.files.get(_file_of(code) or "")):
        return code
    fields = marshal.loads(blobs.read(blob))
    files = {path: it for path, it in code.files.items() if not task.is_reserved(path)}
    return fields["argv"], fields["env"], fields["modules"], files, code.input_as
