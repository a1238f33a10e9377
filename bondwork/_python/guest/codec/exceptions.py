"""Takes an exception apart, and rebuilds it as its own class or else as a stand-in."""

import builtins
import errno
import os
from contextlib import suppress
from functools import lru_cache
from typing import Any

from .attributes import is_data, set_state, state_of
from .names import Finder, Names, name_of

MOST_PARTS = 32
"""A task that raises sends at most so many of the arguments, and of the attributes."""
_NEVER = (SystemExit, KeyboardInterrupt, GeneratorExit)
_WITH_DETAILS = (SyntaxError, BaseExceptionGroup)
_WITH_PLACE = (UnicodeDecodeError, UnicodeEncodeError, UnicodeTranslateError)
_LONGEST_MESSAGE, _LAST_COLUMN = 4096, 10**7


def split(error: BaseException, names: Names) -> tuple[list[str], list[Any], dict[str, Any], str]:
    """Return the names of its class and the built-in bases, its arguments, state and message."""
    cls = type(error)
    bases = [name_of(base) for base in cls.__mro__[1:-2] if base.__module__ == "builtins"]
    message = ""
    with suppress(Exception):
        message = str(error)[:_LONGEST_MESSAGE]
    state = state_of(error)
    # The system's error numbers differ between the two sides, so such a number goes as its name.
    number = state.get("errno")
    if (
        type(number) is int
        and number in errno.errorcode
        and state.get("strerror") == os.strerror(number)
    ):
        state["errno"] = errno.errorcode[number]
    return [names.add(cls), *bases], list(error.args), state, message


def build(
    lineage: list[str], args: list[Any], state: dict[str, Any], message: str, find: Finder
) -> Exception:
    """Make an exception that `except Exception` catches, and that cannot end the interpreter."""
    if type(name := state.get("errno")) is str and name in errno.errorcode.values():
        state = state | {"errno": getattr(errno, name)}
        args = [state["errno"], args[1]] if len(args) == 2 and type(args[0]) is int else args
    for cls in _built_in(lineage[0]), find(lineage[0]):
        if _may_be_made(cls):
            with suppress(TypeError, ValueError, AttributeError):  # It needs its own constructor.
                return _made(cls, args, state)
    bases = [cls for cls in map(_built_in, lineage) if _may_be_made(cls)]
    base = next(cls for cls in (*bases, Exception) if not issubclass(cls, _WITH_DETAILS))
    return _made(_stand_in(lineage[0], base), args, state | {"_message": message})


def _built_in(name: str) -> Any:
    module, _, own = name.partition(":")
    return vars(builtins).get(own) if module == "builtins" else None


def _may_be_made(cls: Any) -> bool:
    is_ordinary = isinstance(cls, type) and issubclass(cls, Exception)
    return is_ordinary and not issubclass(cls, _NEVER) and not hasattr(cls, "__del__")


def _made(cls: Any, args: list[Any], state: dict[str, Any]) -> Exception:
    base = cls
    while base.__module__ != "builtins" or _built_in(name_of(base)) is not base:
        base = base.__base__
    if issubclass(base, _WITH_DETAILS) and not all(map(_is_bounded, args[1:])):
        raise TypeError
    error: Exception = base.__new__(cls, *args)
    with suppress(TypeError):  # A subclass may take other arguments than its base.
        base.__init__(error, *args)
    if base in _WITH_PLACE:  # Older Pythons read memory at a negative start to make the message.
        start = vars(base)["start"]
        start.__set__(error, max(start.__get__(error), 0))
    vars(BaseException)["args"].__set__(error, args)
    kept = {name: value for name, value in state.items() if is_data(cls, name)}
    if type(notes := state.get("__notes__")) is list:
        kept["__notes__"] = [note for note in notes if type(note) is str]
    return set_state(error, kept)


def _is_bounded(items: Any) -> bool:
    """Say whether Python may safely copy these details of an error, and draw its marks by them."""
    is_listed = type(items) in (list, tuple)
    return is_listed and all(type(item) is not int or abs(item) < _LAST_COLUMN for item in items)


@lru_cache(maxsize=256)
def _stand_in(name: str, base: type) -> type:
    module, _, path = name.partition("#")[0][:200].partition(":")
    own = path.rpartition(".")[2]
    members = {
        "__module__": module if module.replace(".", "").isidentifier() else "builtins",
        "__str__": lambda error: error._message,
    }
    return type(own if own.isidentifier() else "Exception", (base,), members)
