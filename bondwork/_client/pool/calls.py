"""A call is captured when it is submitted, and many calls are packed into one program's inputs.

`guest.calls` reads what is written here.
"""

import pickle
import sys
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._client.pool import variables
from bondwork._programs.findings import shown
from bondwork._programs.program import Program
from bondwork._python.guest import calls, codec, rebuild
from bondwork._python.guest.codec.kinds import package_of
from bondwork._python.packages import choice
from bondwork._python.shipping import reducers, user_code
from bondwork._work.spec import MAX_INPUT, MIB

LARGE = 1024
"""A piece of a call with so many bytes is worth sharing."""
_MOST_SHARED = 10_000
_FOLDER = "shared-arguments"
_PROTOCOL = 4
_MOST_WRAPPERS = 16


class Call(NamedTuple):
    number: int
    code: list[object]
    """The pickles refer to these classes and functions by their places."""
    packages: set[str]
    pieces: list[bytes]
    """These are the pickler's writes: one for each argument, and more for a large one."""
    noted: dict[variables.Variable, variables.Noted]

    def __str__(self) -> str:
        _, args, keywords = calls.load(self.code, self.pieces)
        return ", ".join([*map(shown, args), *(f"{k}={shown(v)}" for k, v in keywords.items())])


class Packed(NamedTuple):
    program: Program
    held: codec.Names
    inputs: list[bytes]
    large: set[int]
    """These are the hashes of the calls' large pieces."""


def capture(number: int, function: object, args: Sequence[Any], named: Mapping[str, Any]) -> Call:
    """Copy the arguments as they are. Classes and functions are only noted."""
    pickler = _Pickler(call := Call(number, [], set(), [], {}))
    try:
        for part in (function, tuple(named), *args, *named.values()):
            pickler.dump(part)
    except Exception as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise BondworkError(f"cannot send a call of {title(function)}: {reason}") from error
    call.noted.update(variables.note(call.code))
    return call


def pack(
    found: Sequence[Call],
    like: Program,
    initializer: Callable[[], object] | None,
    seen: Collection[int],
    changed: Collection[variables.Variable] = (),
) -> Packed:
    """`like` has the calls' function and files. `seen` has the large pieces of the job before.

    A call brings its own values for the variables that have `changed`.
    """
    steps = [[call, *_restoring(call, changed)] for call in found]
    every = (piece for own in steps for call in own for piece in call.pieces)
    uses = Counter(piece for piece in every if len(piece) >= LARGE)
    wanted = [piece for piece, count in uses.items() if count > 1 or hash(piece) in seen]
    shared = sorted(wanted, key=len, reverse=True)[:_MOST_SHARED]
    names = {piece: _file_name(piece) for piece in shared}
    code: dict[int, tuple[int, object]] = {}
    held = codec.Names()

    def written(call: Call) -> list[object]:
        if sum(len(piece) for piece in call.pieces if piece not in names) > MAX_INPUT - MIB:
            names.update({own: _file_name(own) for own in call.pieces if len(own) >= LARGE})
        numbers = [code.setdefault(id(each), (len(code), each))[0] for each in call.code]
        held.packages |= call.packages
        return [numbers, [names.get(piece, piece) for piece in call.pieces]]

    inputs = [codec.dumps([own[0].number, *map(written, own)]) for own in steps]
    for _, each in code.values():
        if isinstance(each, type | FunctionType):  # A value may name these in turn.
            held.add(each)
    function = partial(calls.run, [each for _, each in code.values()], initializer)
    vars(function)["__name__"] = title(like.module)
    files = {**like.files, **{name: piece for piece, name in names.items()}}
    return Packed(replace(like, module=function, files=files), held, inputs, set(map(hash, uses)))


def unsendable(found: Sequence[Call]) -> dict[int, BondworkError]:
    """Give the error of each call, by its number, that has code of its own which cannot be sent."""
    code = {id(each): each for call in found for each in call.code}
    uses = Counter(key for call in found for key in set(map(id, call.code)))
    errors: dict[int, BondworkError] = {}
    for key in (key for key, count in uses.items() if count < len(found)):
        try:
            holder = partial(calls.run, [code[key]])
            vars(holder)["__name__"] = title(code[key])
            choice.choose(user_code.of_function(holder, (), codec.Names()).wanted)
        except BondworkError as error:
            errors[key] = error
    return {it.number: errors[id(each)] for it in found for each in it.code if id(each) in errors}


def _restoring(call: Call, changed: Collection[variables.Variable]) -> list[Call]:
    values = [(*which, own.then) for which, own in call.noted.items() if which in changed]
    return [capture(call.number, calls.restore, values, {})] if values else []


def kind_of(function: object) -> object:
    """Calls of one kind run the same code, so they can share trials and limits."""
    inner = _innermost(function)
    if isinstance(inner, FunctionType):
        return id(inner.__code__)
    return title(inner) if isinstance(inner, type | BuiltinFunctionType) else id(type(inner))


def title(function: object) -> str:
    inner = _innermost(function)
    return str(getattr(inner, "__name__", None) or type(inner).__name__)


def _innermost(function: Any) -> object:
    for _ in range(_MOST_WRAPPERS):
        if isinstance(function, partial):
            function = function.func
        elif isinstance(function, MethodType):
            function = function.__func__
        elif "__wrapped__" in getattr(function, "__dict__", ()):
            function = vars(function)["__wrapped__"]
        else:
            break
    return function


def _file_name(piece: bytes) -> str:
    return f"{_FOLDER}/{sha256(piece).hexdigest()[:32]}"


class _Pickler(pickle.Pickler):
    def __init__(self, call: Call) -> None:
        keep = call.pieces.append
        super().__init__(SimpleNamespace(write=lambda piece: keep(bytes(piece))), _PROTOCOL)
        self._call = call

    def reducer_override(self, value: Any) -> Any:
        if _is_code(value):
            home = str(getattr(value, "__module__", ""))
            if home == "builtins" or home.startswith(rebuild.CLIENTS_NAME):
                return NotImplemented
            self._call.code.append(value)
            return calls.by_number, (len(self._call.code) - 1,)
        if parts := codec.take_apart(value):
            self._call.packages.add(package_of(type(value)))
            return codec.put_together, parts
        return reducers.reduce_value(value)


def _is_code(value: object) -> bool:
    """Say whether `pickle` would give only its name, which means nothing in the sandbox."""
    if isinstance(value, type | FunctionType | ModuleType | reducers.CACHED):
        return True
    if not callable(value):
        return False
    home = sys.modules.get(getattr(value, "__module__", None) or package_of(type(value)))
    return getattr(home, str(getattr(value, "__name__", "")), None) is value
