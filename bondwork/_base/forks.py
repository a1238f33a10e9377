"""A forked child gets a copy of everything but the threads. This module keeps it from using that.

What the system knows of (a file, a socket, a database) is marked `private`. What a child needs for
itself (a lock, a thread, a pool of connections) is made `per_process`. Whatever stops or deletes
something at the end of a block goes on a `Stack`.
"""

import ctypes
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Generic, TypeVar, cast
from weakref import WeakKeyDictionary

Thing = TypeVar("Thing")

held_off = threading.RLock()
"""A fork waits for this lock. Hold it from opening a thing until that is marked, and no longer."""
_private: WeakKeyDictionary[Any, Callable[[Any], None]] = WeakKeyDictionary()
_copied: list[tuple[Any, Callable[[Any], None]]] = []


def _disconnect(file: Any) -> None:
    """The descriptor stays taken, or its object would later close whatever had got its number."""
    with suppress(OSError, ValueError), Path(os.devnull).open("r+b", buffering=0) as nothing:
        os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


def private(thing: Thing, disown: Callable[[Thing], None] = _disconnect) -> Thing:
    """Have a forked child call `disown(thing)` at once, and never finalize the thing."""
    with held_off:
        _private[thing] = disown
    return thing


def per_process(make: Callable[[], Thing]) -> Callable[[], Thing]:
    """Return a function that gives this process's own thing, which is made at the first call."""
    made: dict[int, Thing] = {}

    def own() -> Thing:
        with held_off:
            if os.getpid() not in made:
                made[os.getpid()] = make()
            return made[os.getpid()]

    return own


class Stack(ExitStack[Any]):
    """In a forked child this stack is empty, so the child undoes nothing of its parent's."""

    def __init__(self) -> None:
        super().__init__()
        private(self, lambda copy: keep(copy.pop_all()))

    def temporary_folder(self) -> Path:
        """A child that exits would delete a `TemporaryDirectory`."""
        folder = tempfile.mkdtemp("-bondwork")
        self.callback(shutil.rmtree, folder, ignore_errors=True)
        return Path(folder)


class cached_property(Generic[Thing]):
    """Python 3.11's own holds one lock for all instances, which a child may inherit as taken."""

    def __init__(self, compute: Callable[[Any], Thing]) -> None:
        self._compute = compute

    def __get__(self, instance: object, _: type | None = None) -> Thing:
        if instance is None:
            return cast(Thing, self)
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


def keep(thing: object) -> None:
    """An ordinary reference would be dropped when the interpreter ends."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


def _before() -> None:
    held_off.acquire()
    _copied[:] = _private.items()  # The child drops what only other threads refer to.


def _in_child() -> None:
    for thing, disown in _copied:
        keep(thing)
        disown(thing)
    _private.clear()
    _after()


def _after() -> None:
    _copied.clear()
    held_off.release()


os.register_at_fork(before=_before, after_in_parent=_after, after_in_child=_in_child)
