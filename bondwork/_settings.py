"""Settings, each taken from the first of: the caller, the environment, the TOML file, its default.

A setting `max-fee` is the flag `--max-fee`, the variable `BONDWORK_MAX_FEE`, and the key `max-fee`
at the top of the file or in the table of a role.
"""

import difflib
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from allocator._limits import MAX_TASKS, MAX_WINDOW
from allocator._policies import POLICY_NAMES
from bondwork._amounts import parse_amount
from bondwork._errors import BondworkError
from bondwork._files.text import read_text
from bondwork._values import amount, choice, number, size, whole
from bondwork._work import spec
from bondwork._work.runners import MAX_WORKERS

ROLES = ("client", "server", "auditor")
_FILE = Path("bondwork.toml")
_MAX_FILE = 1 << 20
_WINDOW = whole(1, MAX_WINDOW)


class Setting(NamedTuple):
    read: Callable[[str], Any]
    metavar: str
    help: str
    many: bool = False


def _path(text: str) -> Path:
    return Path(text).expanduser()


SETTINGS = {
    "rpc": Setting(str, "URL", "the node (default: http://127.0.0.1:8545)"),
    "escrow": Setting(
        str, "ADDRESS", "the escrow (default: this chain's last in deployments.json)"
    ),
    "keystore": Setting(_path, "FILE", "an encrypted key (or set BONDWORK_PRIVATE_KEY)"),
    "password-file": Setting(_path, "FILE", "its password (or set BONDWORK_PASSWORD, or type it)"),
    "state-dir": Setting(_path, "DIR", "where state is kept (default: ~/.local/state/bondwork)"),
    "confirmations": Setting(
        whole(0, 100),
        "BLOCKS",
        "blocks on top of an event before it counts (default: 12; local: 0)",
    ),
    "poll": Setting(
        number(0.01, 600), "SECONDS", "between looks at the chain (default: 3; local: 0.1)"
    ),
    "replace-after": Setting(
        number(0.1, 86400),
        "SECONDS",
        "before a waiting transaction's fee rises (default: 60; local: 15)",
    ),
    "max-fee": Setting(amount, "AMOUNT", "the most to pay for a unit of gas (default: 200 gwei)"),
    "host": Setting(str, "HOST", "the address to listen on (default: 127.0.0.1)"),
    "port": Setting(whole(0, 65535), "PORT", "the port to listen on; 0 is any free one"),
    "server": Setting(str, "URL", "the server; ADDRESS@URL also checks who answers"),
    "auditor": Setting(str, "URL", "the auditor that you trust; also ADDRESS@URL"),
    "fuel": Setting(
        whole(1, spec.MAX_FUEL), "N", "each task's fuel, which sets its price (default: 1e9)"
    ),
    "memory": Setting(
        size(spec.PAGE, spec.MAX_MEMORY), "SIZE", "each task's memory (default: 128 MiB)"
    ),
    "output-size": Setting(
        size(0, spec.MAX_OUTPUT), "SIZE", "each task's largest output (default: 1 MiB)"
    ),
    "max-lot": Setting(
        whole(1, MAX_TASKS), "N", "tasks that may share one deposit and draw (default: 1)"
    ),
    "challenge": Setting(
        number(0, 1), "SHARE", "audit this share of tasks too, at your cost (default: 0)"
    ),
    "budget": Setting(amount, "AMOUNT", "each task's budget (default: the least that will do)"),
    "max-spend": Setting(amount, "AMOUNT", "refuse a job that could cost more than this"),
    "release-window": Setting(_WINDOW, "SECONDS", "for the server to release (default: 3600)"),
    "reveal-window": Setting(_WINDOW, "SECONDS", "for you to reveal after that (default: 3600)"),
    "audit-window": Setting(_WINDOW, "SECONDS", "for the auditor's verdict (default: 3600)"),
    "base-price": Setting(parse_amount, "AMOUNT", "the price of a task before its fuel"),
    "fuel-price": Setting(parse_amount, "AMOUNT", "the price of a million units of fuel"),
    "max-fuel": Setting(whole(1, spec.MAX_FUEL), "N", "the most fuel for a task (default: 1e11)"),
    "max-memory": Setting(
        size(spec.PAGE, spec.MAX_MEMORY), "SIZE", "the most memory (default: 1 GiB)"
    ),
    "max-input": Setting(size(0, spec.MAX_INPUT), "SIZE", "the largest input (default: 16 MiB)"),
    "max-output": Setting(size(0, spec.MAX_OUTPUT), "SIZE", "the largest output (default: 16 MiB)"),
    "allow-function": Setting(
        str, "NAME", "a Python function to offer, or none (default: the built-in ones)", many=True
    ),
    "workers": Setting(whole(1, MAX_WORKERS), "N", "local worker processes (default: one a core)"),
    "dask": Setting(str, "URL", "run tasks on this Dask scheduler, such as tcp://HOST:8786"),
    "allow-auditor": Setting(str, "URL", "an auditor to work with; also ADDRESS@URL", many=True),
    "policy": Setting(choice(POLICY_NAMES), "NAME", f"{', '.join(POLICY_NAMES)} (default: shared)"),
    "alpha": Setting(
        number(0, 1), "SHARE", "parallel: the most locked to start a round (default: 1)"
    ),
    "beta": Setting(
        number(1e-9, 1), "SHARE", "parallel: a round's audit costs, at most (default: 0.6)"
    ),
    "deposit": Setting(amount, "AMOUNT", "the fund: the most ever to lose (default: the balance)"),
    "min-window": Setting(
        _WINDOW, "SECONDS", "the shortest release or audit window (default: 600)"
    ),
    "max-window": Setting(
        _WINDOW, "SECONDS", "the longest reveal or audit window (default: 86400)"
    ),
}


def _variable(name: str) -> str:
    return f"BONDWORK_{name.upper().replace('-', '_')}"


class Settings:
    """`given` holds the caller's own values by setting name; None means that one is not given."""

    def __init__(
        self, given: Mapping[str, object], role: str | None = None, config: Path | None = None
    ) -> None:
        self._given = {name: value for name, value in given.items() if value is not None}
        named = config or os.environ.get(_variable("config"))
        self._path = Path(named) if named else _FILE
        tables = _read_file(self._path) if named or _FILE.exists() else {}
        self._filed = tables.get(None, {}) | (tables.get(role, {}) if role else {})

    def is_explicit(self, name: str) -> bool:
        """Whether the caller or the environment sets it."""
        return name in self._given or bool(os.environ.get(_variable(name), "").strip())

    def get(self, name: str, default: Any = None) -> Any:
        setting = SETTINGS[name]
        if name in self._given:
            return _read(setting, self._given[name], f"--{name}")
        if text := os.environ.get(_variable(name), "").strip():
            value = text.replace(",", " ").split() if setting.many else text
            return _read(setting, value, _variable(name))
        if name in self._filed:
            found = _read(setting, self._filed[name], f"{self._path}, {name}")
            return self._path.parent / found if isinstance(found, Path) else found
        return default

    def need(self, name: str) -> Any:
        if (value := self.get(name)) is None:
            raise BondworkError(f"give --{name}, or set {_variable(name)}, or {name} in {_FILE}")
        return value

    def chosen(self, *names: str) -> dict[str, Any]:
        """Those of `names` that are set, as keyword arguments."""
        values = {name.replace("-", "_"): self.get(name) for name in names}
        return {name: value for name, value in values.items() if value is not None}


def _read(setting: Setting, value: object, place: str) -> Any:
    values = value if setting.many and isinstance(value, list) else [value]
    if any(isinstance(item, bool | list | dict) for item in values):
        raise BondworkError(f"{place}: must be one {setting.metavar.lower()}")
    # An empty host, for one, would mean every interface.
    if not all(str(item).strip() for item in values):
        raise BondworkError(f"{place}: is empty")
    try:
        found = [setting.read(str(item).strip()) for item in values]
    except BondworkError as error:
        raise BondworkError(f"{place}: {error}") from None
    return found if setting.many else found[0]


def _read_file(path: Path) -> dict[str | None, dict[str, object]]:
    """The top-level settings under None, and each role's under its name."""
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
