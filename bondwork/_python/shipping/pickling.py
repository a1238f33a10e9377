"""Packs a function for the sandbox, with all that it uses, as the steps of `guest.rebuild`.

Only the sandbox ever loads these pickles. A first pass finds the steps, and its bytes tell whether
anything has changed. A second pass writes them in an order that loads: the empty definitions, then
code and constants, and last the instances of the user's classes, which may need their methods.
"""

import functools
import pickle
import random
import sys
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from hashlib import sha256
from itertools import islice
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

from bondwork._base.errors import BondworkError
from bondwork._python.analysis import Import
from bondwork._python.guest import classes, codec, rebuild
from bondwork._python.shipping import patches, settings
from bondwork._python.shipping.classes import Call, Reduced
from bondwork._python.shipping.contents import Contents, Step
from bondwork._python.shipping.definitions import Unsendable
from bondwork._python.shipping.instances import SCALARS
from bondwork._python.shipping.libraries import names_in
from bondwork._python.shipping.own_files import is_users
from bondwork._python.shipping.reducers import CACHED

_PROTOCOL = 4
_LOOKED_AT = 200
_CODE = (FunctionType, type, ModuleType, Reduced, property, staticmethod, classmethod, CACHED)
_CODE_FIRST, _DATA, _INSTANCES, _PATCHES = range(4)


class Packing:
    """Making one takes the first pass. `also` has classes that inputs need, by their names."""

    def __init__(
        self, function: object, also: Mapping[str, object], imports: Sequence[Import], anew: bool
    ) -> None:
        self.contents, self.table = Contents(anew), codec.Names(also)
        self._function, self._title = function, title(function)
        self._steps: list[tuple[int, Step]] = []
        self.left_out: dict[str, str] = {}
        """This says why the classes' attributes of these names are not sent."""
        self._patched: set[patches.Place] = set()
        digest = sha256()
        self._pickler = _Pickler(SimpleNamespace(write=digest.update), self.contents)
        for wanted in imports:
            self.contents.modules.imports[wanted] = None
            self.contents.modules.follow(self._title, wanted)
        self._pickler.take(Step(self._title, "", (function, dict(also))))
        while self._find_steps():
            pass
        self._settings = list(settings.changed({*map(_top, self._used())}))
        self._pickler.take(Step(self._title, "a library's setting", (self._settings,)))
        while self._find_steps():
            pass
        for held in self._classes():
            self.table.add(held)
            digest.update(b"%d" % id(held))  # A value comes back as this class, and not its twin.
        self.fingerprint = digest.digest()

    def data(self) -> bytes:
        """Take the second pass."""
        pieces: list[bytes] = []
        pickler = _OrderingPickler(SimpleNamespace(write=pieces.append), self.contents)
        modules = [made for _, made in self.contents.modules.own.values()]
        defined = [held for held, _ in self.contents.defined.values()]
        calls = [(rebuild.same, [modules, defined]), (codec.register, self.table.by_name)]
        for call in calls:
            pickler.take(Step(self._title, "", call))
        for _, step in sorted(self._steps, key=lambda ranked: ranked[0]):
            pickler.take(step)
        pickler.take(last := Step(self._title, "", (rebuild.same, self._function)))
        while self.contents.waiting:  # An object's `__reduce__` may make a new function each time.
            pickler.take(self.contents.waiting.popleft())
        for call in self._settings:
            pickler.take(Step(self._title, "", call))
        pickler.take(last)
        return b"".join(pieces)

    def generators(self) -> list[Any]:
        """Return the random generators among all that is sent."""
        kinds: tuple[type, ...] = (random.Random,)
        if of_numpy := sys.modules.get("numpy.random"):
            kinds += of_numpy.Generator, of_numpy.RandomState
        sent = (held for _, held in self._pickler.memo.copy().values())
        return [held for held in sent if issubclass(type(held), kinds)]

    def _find_steps(self) -> bool:
        """Go through the steps that wait, and tell whether that has led to more."""
        contents, modules = self.contents, self.contents.modules
        while contents.waiting:
            before = contents.instances
            step = self._take(contents.waiting.popleft())
            self._steps.append((_rank(step.call, contents.instances > before), step))
        contents.add_what_is_asked_for()
        modules.gather_sources()
        if not contents.waiting:
            self._find_patches()
        return bool(contents.waiting)

    def _take(self, step: Step) -> Step:
        """Return the step, or one that stands in for a class's attribute that cannot be pickled."""
        imports = self.contents.modules.imports
        known = len(imports)
        try:
            self._pickler.take(step)
        except _Unpicklable as error:
            is_member = step.call[0] is rebuild.bind and isinstance(step.call[1], type)
            # A module that is imported as the function runs can be loaded anew, with all it has.
            if not is_member or step.call[1].__module__ in self.contents.modules.imported:
                raise
            for wanted in [*imports][known:]:  # Only the attribute would have needed these.
                imports[wanted._replace(is_required=False)] = imports.pop(wanted)
            self._pickler.clear_memo()  # It holds objects that were not written to their end.
            self.left_out[step.call[2]] = f"Bondwork {error}"
            stand_in = Reduced(classes.Absent, (f"Bondwork {error}",))
            self._pickler.take(step := step._replace(call=(*step.call[:3], stand_in)))
        return step

    def _find_patches(self) -> None:
        modules = self.contents.modules
        own = [names_in(sys.modules.get("__main__")), *(names for names, _ in modules.own.values())]
        for (module, path), value in patches.find(self._used(), own).items():
            if (module, path) not in self._patched:
                self._patched.add((module, path))
                self.contents.names.replaced.add((module, path[0] if len(path) == 1 else ""))
                label = f"the change to {'.'.join(map(str, (module, *path)))}"
                call = rebuild.patch, module, path, modules.moved(value)
                self.contents.waiting.append(Step(self._title, label, call))

    def _used(self) -> set[str]:
        modules = self.contents.modules
        return {wanted.module for wanted in (*modules.imports, *modules.indirect)}

    def _classes(self) -> Iterator[type]:
        """Yield those that a value may name: the user's, and any that a variable holds."""
        yield from (held for held, _ in self.contents.defined.values() if isinstance(held, type))
        for _, (_, _, (step, *arguments)) in self._steps:
            is_variable = step is rebuild.bind and type(arguments[0]) in (Reduced, CellType)
            if is_variable and issubclass(type(arguments[-1]), type):
                yield arguments[-1]


def title(function: object) -> str:
    while isinstance(function, functools.partial) and "__name__" not in vars(function):
        function = function.func
    return str(getattr(function, "__name__", None) or type(function).__name__)


def _top(module: str) -> str:
    return module.partition(".")[0]


def _rank(call: Call, has_instances: bool) -> int:
    if call[0] is rebuild.patch:
        return _PATCHES
    if has_instances:
        return _INSTANCES
    kind = type(call[-1])
    if kind in SCALARS or issubclass(kind, _CODE):
        return _CODE_FIRST
    return _INSTANCES if _shows_instance(call[-1]) else _DATA


def _shows_instance(value: object) -> bool:
    """Look near the top for an instance that the pickler passed over, as it had met it before."""
    found: list[Any] = [value]
    for held in islice(found, _LOOKED_AT):  # The list grows.
        if type(held) in (list, tuple, set, frozenset, dict):
            found += islice(held.items() if type(held) is dict else held, _LOOKED_AT // 10)
        elif type(held) not in SCALARS and is_users(type(held)):
            return True
    return False


class _Unpicklable(BondworkError):
    pass


class _Pickler(pickle.Pickler):
    def __init__(self, stream: Any, contents: Contents) -> None:
        super().__init__(stream, _PROTOCOL)
        self._contents = contents

    def reducer_override(self, value: Any) -> Any:
        return self._contents.reduce(value)

    def take(self, step: Step) -> None:
        try:
            self.dump(step.call)
        except BondworkError:
            raise
        except Exception as error:
            reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
            what = f"{step.label}, which {step.who} uses" if step.label else step.who
            raise _Unpicklable(f"cannot send {what}: {reason}") from None


class _OrderingPickler(_Pickler):
    """It gives the same bytes under any hash seed."""

    def __init__(self, stream: Any, contents: Contents) -> None:
        super().__init__(stream, contents)
        self._sets: dict[int, tuple[object, object]] = {}

    def persistent_id(self, value: Any) -> object:
        if type(value) is not set and type(value) is not frozenset:
            return None
        if id(value) not in self._sets:
            try:
                ordered = [type(value), sorted(value, key=_order)]
            except Unsendable:
                ordered = None
            self._sets[id(value)] = value, ordered  # Holding it keeps its id from being reused.
        return self._sets[id(value)][1]


def _order(value: Any) -> str:
    if type(value) in SCALARS:
        return repr(value)
    if isinstance(value, Enum):
        return f"{type(value).__name__}.{value._name_}"
    if isinstance(value, tuple | frozenset):
        parts = map(_order, value)
        return repr(list(parts) if isinstance(value, tuple) else sorted(parts))
    raise Unsendable
