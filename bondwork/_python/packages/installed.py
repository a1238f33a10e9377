"""Finds the distributions that pip has installed, without importing any of them.

`importlib.metadata` takes a second to say which distribution a module belongs to, so this keeps
its own index of each folder, until the folder changes.
"""

import csv
import importlib.metadata
import importlib.util
import json
import os
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from bondwork._base.forks import cached_property

_TOP = re.compile(r'^"?([^/,.]+)', re.MULTILINE)
_INFO = (".dist-info", ".egg-info")


class Requirement(NamedTuple):
    name: str
    extra: str
    """This names the extra that asks for it, if one does."""


@dataclass(frozen=True)
class Distribution:
    """One that was copied into place has no folder of metadata, and is its one top-level module."""

    root: Path
    info: str
    changed_at: int

    @cached_property
    def name(self) -> str:
        return _plain(self.info.partition("-")[0].removesuffix(".egg"))

    @cached_property
    def version(self) -> str:
        return self._metadata.version if self.has_metadata else ""

    @property
    def has_metadata(self) -> bool:
        return self.info.endswith(_INFO)

    @cached_property
    def requirements(self) -> list[Requirement]:
        """A marker about the machine needs no reading: what it rules out is not installed."""
        lines = (self._metadata.requires if self.has_metadata else None) or []
        return [
            Requirement(_plain(name[0]), "".join(re.findall(r"extra *== *['\"]([^'\"]+)", line)))
            for line in lines
            if (name := re.match(r"[\w.-]+", line))
        ]

    @cached_property
    def tops(self) -> set[str]:
        if not self.has_metadata:
            return {self.info}
        listed = _TOP.findall(self._text("RECORD")) or self._text("top_level.txt").split()
        return {name for name in listed if name.isidentifier()} - {"__pycache__"}

    @cached_property
    def files(self) -> list[str]:
        """List its files by their paths from the root."""
        if record := self._text("RECORD"):
            paths = [row[0] for row in csv.reader(record.splitlines()) if row]
        else:
            starts = [self.info, *self.tops]
            found = [path for top in starts for path in (self.root / top).rglob("*")]
            found += [path for top in starts for path in self.root.glob(f"{top}.*")]
            paths = [path.relative_to(self.root).as_posix() for path in found]
        inside = {
            path for path in paths if not path.startswith(("..", "/")) and path[-4:] != ".pyc"
        }
        return sorted(path for path in inside if (self.root / path).is_file())

    @cached_property
    def project(self) -> Path | None:
        """This is the folder that an editable install leads to."""
        with suppress(ValueError, LookupError, TypeError):
            origin = json.loads(self._text("direct_url.json"))
            if origin["dir_info"]["editable"]:
                return Path(unquote(urlsplit(origin["url"]).path))
        return None

    @cached_property
    def _metadata(self) -> importlib.metadata.Distribution:
        return importlib.metadata.PathDistribution(self.root / self.info)

    def _text(self, name: str) -> str:
        with suppress(OSError):
            return (self.root / self.info / name).read_text("utf-8", "replace")
        return ""


def state() -> tuple[tuple[str, int], ...]:
    """Return what changes whenever something is installed or removed."""
    return tuple((entry, _changed_at(entry or ".")) for entry in sys.path)


def everything() -> list[Distribution]:
    return [each for entry in sys.path for each in _in_folder(Path(entry).absolute())]


def named(name: str) -> Distribution | None:
    plain = _plain(name)
    return next((each for each in everything() if each.name == plain), None)


def providing(module: str) -> list[Distribution]:
    """Return the distribution that a module is in. Several may share a namespace package."""
    top = module.partition(".")[0]
    found = []
    for root in _roots(top):
        listed = [each for each in _in_folder(root) if top in each.tops]
        found += listed or [Distribution(root, top, _changed_at(root))]
    parts = module.split(".")
    for depth in range(2, len(parts) + 1) if len(found) > 1 else ():
        starts = tuple("/".join(parts[:depth]) + end for end in "/.")
        found = [d for d in found if any(f.startswith(starts) for f in d.files)] or found
    return found


def lists(module: str, path: Path) -> bool:
    """Tell whether pip put this module's file or folder where it is, as `--target` does."""
    depth = module.count(".") + (path.stem == "__init__")
    if depth >= len(path.parents):
        return False
    beside = _in_folder(path.parents[depth].absolute())
    top = module.partition(".")[0]
    return any(each.info.endswith(".dist-info") and top in each.tops for each in beside)


def _roots(top: str) -> list[Path]:
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return []
    if spec is None:
        return []
    places = spec.submodule_search_locations or [spec.origin or ""] * spec.has_location
    return [Path(place).absolute().parent for place in places if place]


def _in_folder(root: Path) -> list[Distribution]:
    return _listing(root, _changed_at(root))


@lru_cache(maxsize=256)
def _listing(root: Path, _folder_changed_at: int) -> list[Distribution]:
    with suppress(OSError):
        names = sorted(path.name for path in root.iterdir() if path.name.endswith(_INFO))
        return [Distribution(root, name, _changed_at(root / name)) for name in names]
    return []


def _changed_at(path: str | Path) -> int:
    with suppress(OSError):
        return os.stat(path).st_mtime_ns  # noqa: PTH116
    return 0


def _plain(name: str) -> str:
    return re.sub(r"[-_.]+", "_", name).lower()
