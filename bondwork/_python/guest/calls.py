"""Makes one call of a pool's: any callable, with any arguments.

A call is a series of pickles that share their objects: the callable, the names of the keywords, and
each argument. Only the client writes them. They refer to classes and functions by number, and a
piece of them that several calls share comes as the name of a file.
"""

import sys
from collections.abc import Callable, Iterable, Sequence
from io import BytesIO
from typing import Any

from .rebuild import Unpickler


def run(code: Sequence[object], start: Callable[[], object] | None, given: list[Any]) -> object:
    """`code` has the classes and functions of all the job's calls. `start` is the initializer."""

    def loaded(numbers: list[int], pieces: list[bytes | str]) -> Any:
        return load([code[number] for number in numbers], map(_read, pieces))

    _, own, *before = given  # The call's own number makes its random numbers its own.
    for step, args, _ in (loaded(*each) for each in before):
        step(*args)
    if start:
        start()
    function, args, keywords = loaded(*own)
    if joblib := sys.modules.get("joblib"):
        with joblib.parallel_config(backend="sequential"):  # A task has no threads.
            return function(*args, **keywords)
    return function(*args, **keywords)


def load(code: Sequence[object], pieces: Iterable[bytes]) -> tuple[Any, list[Any], dict[str, Any]]:
    """Return the callable, the arguments and the keywords. `code` has what this call refers to."""
    data, found = b"".join(pieces), []
    unpickler = _CallUnpickler(stream := BytesIO(data), code)
    while stream.tell() < len(data):
        found.append(unpickler.load())
    function, names, *values = found
    count = len(values) - len(names)
    return function, values[:count], dict(zip(names, values[count:], strict=True))


def restore(*variables: tuple[Any, str, object]) -> None:
    """Give each function's variable, or an attribute of it, the value that it had at `submit`."""
    for function, path, value in variables:
        name, _, attribute = path.partition(".")
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        if attribute:
            owner = cells[name].cell_contents if name in cells else function.__globals__[name]
            if isinstance(owner, type):
                type.__setattr__(owner, attribute, value)
            else:
                vars(owner)[attribute] = value
        elif name in cells:
            cells[name].cell_contents = value
        else:
            function.__globals__[name] = value


def by_number(number: int) -> object:
    """A call's pickle names this function, and its reader puts the call's table in its place."""
    raise LookupError(number)


class _CallUnpickler(Unpickler):
    def __init__(self, stream: BytesIO, code: Sequence[object]) -> None:
        super().__init__(stream)
        self._code = code

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return self._code.__getitem__ if found is by_number else found


def _read(piece: bytes | str) -> bytes:
    if isinstance(piece, bytes):
        return piece
    with open(piece, "rb") as file:  # noqa: PTH123 (pathlib is dear to import)
        return file.read()
