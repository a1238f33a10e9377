import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from bondwork._base.errors import BondworkError
from bondwork._work.paths import check_path

Module = bytes | str | os.PathLike[str] | Callable[[Any], Any]
_PACKAGE = re.compile(r"\w+([.-]\w+)*(\[[\w.,-]+\])?")


@dataclass(frozen=True)
class Program:
    """This is a program, with the arguments, variables and files that each of its tasks gets."""

    module: Module = field(repr=False)
    """It is a WASI module as bytes or a path, a Python function, or the path of a `.py` file."""
    _: KW_ONLY
    args: Sequence[str] = ()
    """These arguments follow the program's own name."""
    env: Mapping[str, str] = field(default_factory=dict)
    """These are the program's environment variables. It sees none of yours."""
    files: Mapping[str, str | os.PathLike[str] | bytes] = field(default_factory=dict)
    """Each NAME has a file, a folder or bytes, which the program sees as `/NAME`."""
    input_as: str | None = None
    """The task's input is in a file of this name. Without one, the input is on stdin."""
    packages: Sequence[str] = ()
    """These Python packages go along although no import names them, as plugins must."""

    def __post_init__(self) -> None:
        if not isinstance(self.module, bytes | str | os.PathLike) and not callable(self.module):
            raise BondworkError(
                "a program is a function, a path or a module's bytes,"
                f" not {type(self.module).__name__}"
            )
        if isinstance(self.args, str | bytes):
            raise BondworkError("args must be a list of texts, such as ['-n', '3']")
        if isinstance(self.packages, str | bytes):
            raise BondworkError("packages must be a list of names, such as ['simpy']")
        object.__setattr__(self, "packages", tuple(self.packages or ()))
        for name in self.packages:
            if not isinstance(name, str) or not _PACKAGE.fullmatch(name):
                raise BondworkError(f"{name!r:.60} is not the name of a package, with no version")
        if not all(isinstance(pairs or {}, Mapping) for pairs in (self.env, self.files)):
            raise BondworkError("env and files must be dictionaries, keyed by name")
        args, env, files = tuple(self.args or ()), dict(self.env or {}), dict(self.files or {})
        for text in (*args, *env, *env.values(), *files, self.input_as or ""):
            _check_text(text)
        for name in env:
            if not name or "=" in name:
                raise BondworkError(f"{name!r} is not the name of a variable")
        for name, source in files.items():
            if not isinstance(source, bytes | str | os.PathLike) or source == "":
                raise BondworkError(f"the file {name} must be given as a path or as bytes")
        named = {file_name(name): source for name, source in files.items()}
        if len(named) < len(files):
            raise BondworkError("two of the files have the same name")
        input_as = None if self.input_as is None else file_name(self.input_as)
        for name, value in ("args", args), ("env", env), ("files", named), ("input_as", input_as):
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        files = frozenset((name, _hashable(source)) for name, source in self.files.items())
        env = frozenset(self.env.items())
        return hash((_hashable(self.module), self.args, env, files, self.input_as, self.packages))


def _hashable(source: Module) -> str | bytes | None:
    return os.fspath(source) if isinstance(source, str | bytes | os.PathLike) else None


def file_name(text: str) -> str:
    """Return a file's name in the sandbox, without the `/` or `./` that a user may add."""
    parts = [part for part in text.split("/") if part not in ("", ".")]
    if not parts:
        raise BondworkError(f"{text!r} is not a name for a file in the sandbox, such as data.csv")
    check_path(name := "/".join(parts))
    return name


def pairs(texts: Sequence[str], form: str) -> dict[str, str]:
    """Read texts that look like `form`, which is NAME=TEXT or NAME=PATH."""
    found: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not name or not equals:
            raise BondworkError(f"{text!r} is not {form}")
        if found.setdefault(name, value) != value:
            raise BondworkError(f"{name} is given twice")
    return found


def _check_text(text: object) -> None:
    if not isinstance(text, str):
        raise BondworkError(f"arguments, variables and names must be text, and {text!r:.60} is not")
    if "\0" in text or text.encode(errors="replace").decode() != text:
        raise BondworkError(f"{text!r:.60} holds a NUL or is not Unicode")
