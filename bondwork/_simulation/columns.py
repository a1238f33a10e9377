"""Decide which columns of a job log hold the arrival, the cost and the client."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._files.numbers import quoted
from bondwork._files.table import listed, tidy, title_key

ROLES = ("arrival", "cost", "client")

# What job logs call each, the likeliest first. `cost` comes last, since it is often money.
_NAMES = {
    "arrival": "arrival arrivaltime submittime submit submitted submittedat submissiontime time",
    "cost": "runtime duration elapsedraw elapsed elapsedtime cost",
    "client": "client user userid username clientid clientname uid",
}
_RANKS = {role: {name: n for n, name in enumerate(text.split())} for role, text in _NAMES.items()}
_MEANINGS = {"arrival": "when a job arrived", "cost": "how long it ran"}

_UNITS = {
    word: unit
    for unit, words in {
        ("nanoseconds", 1e-9): "ns nanos nanoseconds",
        ("microseconds", 1e-6): "us µs micros microseconds",
        ("milliseconds", 1e-3): "ms msec millis milliseconds",
        ("seconds", 1.0): "s sec secs seconds",
        ("minutes", 60.0): "min mins minutes",
        ("hours", 3600.0): "h hr hrs hours",
        ("days", 86400.0): "days",
    }.items()
    for word in words.split()
}
_LONGEST_TITLE = 200
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\WA-Z_]+")


class Column(NamedTuple):
    position: int
    title: str
    unit: str = "seconds"
    """A plain number in it has this unit, as the last word of its title says."""
    seconds: float = 1.0


class Choice(NamedTuple):
    """It has each role's column, and a sentence on each thing that the user may want otherwise."""

    columns: dict[str, Column]
    notes: list[str]


def parse_column(text: str) -> tuple[str, str]:
    role, _, title = text.partition("=")
    if (role := role.strip().lower()) not in ROLES or not title.strip():
        raise BondworkError(
            f"{quoted(text)} must be arrival=NAME, cost=NAME or client=NAME, "
            "where NAME is in the file's header"
        )
    return role, title


def lacking(titles: Sequence[str], named: Mapping[str, str]) -> list[str]:
    """Return the roles that must have a column, and have none among these titles."""
    found = _candidates(titles, named)
    return [role for role in ROLES if not found[role] and (role != "client" or role in named)]


def choose(titles: Sequence[str], named: Mapping[str, str], place: str) -> Choice:
    """`named` has the titles that the user gave for some roles."""
    if roles := lacking(titles, named):
        raise BondworkError(f"{place}: {_how_to_name(roles, named)}; it has {listed(titles)}")
    columns, notes = {}, []
    for role, found in _candidates(titles, named).items():
        if not found:
            continue
        columns[role], *others = found
        best = columns[role]
        for other in others:
            if tidy(other.title).casefold() == best.title.casefold():
                raise BondworkError(
                    f"{place}: columns {best.position + 1} and {other.position + 1} "
                    f"are both {quoted(best.title)}"
                )
        # Slurm's two say the same.
        if others and {title_key(column.title) for column in found} != {"elapsed", "elapsedraw"}:
            notes.append(
                f"The {role} is taken from {quoted(best.title)}, not from "
                f"{listed(other.title for other in others)}: --column {role}=NAME changes that."
            )
    used = {column.position for column in columns.values()}
    unused = listed(title for position, title in enumerate(titles) if position not in used)
    if unused and "cost" not in named and title_key(columns["cost"].title) == "cost":
        notes.append(
            f"{quoted(columns['cost'].title)} is read as run time in seconds. If it is money, "
            f"name the run time with --column cost=NAME: the other columns are {unused}."
        )
    if unused and "client" not in columns:
        notes.append(
            "No column is known to be the client, so all jobs have one. To change that, "
            f"use --column client=NAME: the other columns are {unused}."
        )
    return Choice(columns, notes)


def _how_to_name(roles: Sequence[str], named: Mapping[str, str]) -> str:
    if absent := [named[role] for role in roles if role in named]:
        return f"the header lacks {listed(absent)}, which --column names"
    wanted = " and ".join(f"--column {role}=NAME ({_MEANINGS[role]})" for role in roles)
    return (
        f"the header lacks {' and '.join(roles)}: use {wanted}, "
        "and --column client=NAME if it says whose job it was"
    )


def _candidates(titles: Sequence[str], named: Mapping[str, str]) -> dict[str, list[Column]]:
    """List for each role the columns that could hold it, the likeliest first."""
    ranked: dict[str, list[tuple[int, Column]]] = {role: [] for role in ROLES}
    wanted = {role: title_key(tidy(title)) or tidy(title) for role, title in named.items()}
    for position, title in enumerate(map(tidy, titles)):
        if not 0 < len(title) <= _LONGEST_TITLE:
            continue
        key, (column, stem) = title_key(title) or title, _with_unit(position, title)
        # A column that the user gave one role is no guess for another.
        if roles := [role for role, name in wanted.items() if name == key]:
            for role in roles:
                ranked[role].append((title != tidy(named[role]), column))
            continue
        for role in ROLES:
            rank = _RANKS[role].get(key if role == "client" else stem)
            if rank is not None and role not in named:
                ranked[role].append((rank, column))
    return {role: [column for _, column in sorted(found)] for role, found in ranked.items()}


def _with_unit(position: int, title: str) -> tuple[Column, str]:
    """Return the column, and its title's key without a unit: `Duration (ms)` gives `duration`."""
    words = [word.lower() for word in _WORD.findall(title)]
    if words and (unit := _UNITS.get(words[-1])):
        return Column(position, title, *unit), "".join(words[:-1]).removesuffix("in")
    return Column(position, title), title_key(title)
