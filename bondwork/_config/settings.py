"""Gather all settings, and read the TOML file that may hold them."""

import difflib
import inspect
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from bondwork._base.errors import BondworkError
from bondwork._config.chain import ChainSettings
from bondwork._config.client import ClientSettings
from bondwork._config.programs import ProgramSettings
from bondwork._config.service import ServiceSettings
from bondwork._config.setting import FILE, Setting, Sources
from bondwork._files.text import read_text

ROLES = ("client", "server", "auditor")
_MAX_FILE = 1 << 20


class Settings(ChainSettings, ProgramSettings, ClientSettings, ServiceSettings):
    """`given` holds the caller's own values by flag name; None means that one is not given."""

    def __init__(
        self,
        given: Mapping[str, object],
        role: str | None = None,
        config: Path | None = None,
        *,
        are_keywords: bool = False,
    ) -> None:
        named = config or os.environ.get("BONDWORK_CONFIG")
        path = Path(named) if named else FILE
        tables = _read_file(path) if named or FILE.exists() else {}
        filed = tables.get(None, {}) | (tables.get(role, {}) if role else {})
        self.sources = Sources(_by_flag(given), dict(os.environ), filed, path, are_keywords)

    @classmethod
    def only(cls, **given: object) -> Self:
        """Take these values and the defaults, whatever the environment and the file say."""
        settings = cls.__new__(cls)
        settings.sources = Sources(_by_flag(given), {}, {})
        return settings

    def check(self, *names: str) -> None:
        """Refuse a bad value now, and not when it is first needed."""
        for name in names:
            getattr(self, name.replace("-", "_"))


SETTINGS: dict[str, Setting[Any]] = {
    found.name: found for _, found in inspect.getmembers(Settings) if isinstance(found, Setting)
}


def _by_flag(given: Mapping[str, object]) -> dict[str, object]:
    found = {name.replace("_", "-"): value for name, value in given.items() if value is not None}
    if unknown := found.keys() - SETTINGS.keys():
        raise TypeError(f"{min(unknown)} is not a setting")
    return found


def _read_file(path: Path) -> dict[str | None, dict[str, object]]:
    """Return the top-level settings under None, and each role's under its name."""
    try:
        # Floats stay text, so that an amount such as 1e18 is read exactly.
        found = tomllib.loads(read_text(path, max_bytes=_MAX_FILE), parse_float=_digits)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise BondworkError(f"{path}: {error}") from None
    if found.pop("version", 1) != 1:
        raise BondworkError(f"{path} has a version that needs a newer Bondwork")
    roles = {role: found.pop(role) for role in ROLES if isinstance(found.get(role), dict)}
    tables: dict[str | None, dict[str, object]] = {}
    for role, table in [(None, found), *roles.items()]:
        tables[role] = {key.lower().replace("_", "-"): value for key, value in table.items()}
        for key in tables[role].keys() - SETTINGS.keys():
            near = difflib.get_close_matches(key, SETTINGS, n=1)
            hint = f": did you mean {near[0]}?" if near else ""
            if re.search("private|^password$", key):
                hint = ": keys and passwords do not belong in this file"
            raise BondworkError(f"{path}: {key[:40]!r} is not a setting{hint}")
    return tables


def _digits(text: str) -> str:
    return text.replace("_", "")
