"""A setting's value comes from the caller, the environment, the file or its default.

A setting `max_fee` is the flag `--max-fee`, the variable `BONDWORK_MAX_FEE`, and the key `max-fee`
at the top of the TOML file or in the table of a role.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Self, TypeVar, cast, overload

from bondwork._base.errors import BondworkError

FILE = Path("bondwork.toml")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Sources:
    """It holds values as they were written, by the name of their flag."""

    given: Mapping[str, object]
    environ: Mapping[str, str]
    filed: Mapping[str, object]
    path: Path = FILE
    are_keywords: bool = False
    """The caller gave its values as Python's keyword arguments, so errors name them that way."""


class Section:
    """Each setting of a section is a class attribute, and reads as its value on an instance."""

    sources: Sources


class Setting(Generic[Value]):
    """`setting`, `optional`, `repeated` or `switch` makes one."""

    def __init__(
        self,
        read: Callable[[str], object],
        metavar: str,
        help: str,
        default: object = None,
        many: bool = False,
    ) -> None:
        self.read, self._default, self.metavar, self.many = read, default, metavar, many
        self.help = help if default is None or not metavar else f"{help} (default: {default})"
        self.name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name.replace("_", "-")

    @overload
    def __get__(self, section: None, owner: type) -> Self: ...
    @overload
    def __get__(self, section: Section, owner: type) -> Value: ...
    def __get__(self, section: Section | None, owner: type) -> Self | Value:
        if section is None:
            return self
        # The sources never change, so the instance keeps the value and is not asked again.
        value = vars(section)[self.name.replace("-", "_")] = self._look_up(section.sources)
        return cast(Value, value)

    @property
    def variable(self) -> str:
        return f"BONDWORK_{self.name.upper().replace('-', '_')}"

    def is_explicit(self, section: Section) -> bool:
        """Say whether the caller or the environment sets it."""
        sources = section.sources
        return self.name in sources.given or bool(sources.environ.get(self.variable, "").strip())

    def is_set(self, section: Section) -> bool:
        """Say whether its value comes from anywhere but the default."""
        return self.is_explicit(section) or self.name in section.sources.filed

    def missing(self) -> BondworkError:
        return BondworkError(
            f"give --{self.name}, or set {self.variable}, or {self.name} in {FILE}"
        )

    def _look_up(self, sources: Sources) -> object:
        if self.name in sources.given:
            place = self.name.replace("-", "_") if sources.are_keywords else f"--{self.name}"
            return self._parse(sources.given[self.name], place)
        if text := sources.environ.get(self.variable, "").strip():
            return self._parse(text.replace(",", " ").split() if self.many else text, self.variable)
        if self.name in sources.filed:
            found = self._parse(sources.filed[self.name], f"{sources.path}, {self.name}")
            return sources.path.parent / found if isinstance(found, Path) else found
        if self._default is None:
            return [] if self.many else None
        return self._parse(self._default, "the default")

    def _parse(self, value: object, place: str) -> Any:
        values = value if self.many and isinstance(value, list | tuple) else [value]
        unfit = (list, tuple, dict, bool) if self.metavar else (list, tuple, dict)
        if any(isinstance(item, unfit) for item in values):
            raise BondworkError(f"{place}: must be one {self.metavar.lower() or 'true or false'}")
        texts = [os.fspath(item) if isinstance(item, os.PathLike) else str(item) for item in values]
        # An empty host, for one, would mean every interface.
        if not all(text.strip() for text in texts):
            raise BondworkError(f"{place}: is empty")
        try:
            found = [self.read(text.strip()) for text in texts]
        except BondworkError as error:
            raise BondworkError(f"{place}: {error}") from None
        return found if self.many else found[0]


def setting(
    read: Callable[[str], Value], metavar: str, help: str, default: object
) -> Setting[Value]:
    """`default` is written as a user would write it. The help shows it."""
    return Setting(read, metavar, help, default)


def optional(read: Callable[[str], Value], metavar: str, help: str) -> Setting[Value | None]:
    return Setting(read, metavar, help)


def repeated(read: Callable[[str], Value], metavar: str, help: str) -> Setting[list[Value]]:
    return Setting(read, metavar, f"{help}; may be repeated", many=True)


def switch(help: str, default: bool = False) -> Setting[bool]:
    """Make a flag that takes no value. Elsewhere it is `true` or `false`."""
    return Setting(_truth, "", help, default)


def path(text: str) -> Path:
    return Path(text).expanduser()


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false", "1", "0", "yes", "no"):
        raise BondworkError(f"{text!r} is neither true nor false")
    return text.lower() in ("true", "1", "yes")
