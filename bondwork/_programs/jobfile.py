"""Read the inputs and job files that a client names."""

import os
import shlex
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

from bondwork._base.disk.reading import read_limited
from bondwork._base.errors import BondworkError
from bondwork._base.values import amount
from bondwork._files.table import Row, Table, read_table
from bondwork._programs.program import Program, file_name, pairs
from bondwork._work import spec
from bondwork._work.reference import read_fuel

# A column is named like its flag or like the argument of `Program`.
_GIVEN = ("arg", "args", "env", "file", "files", "input_as")
_NUMERIC = ("fuel", "budget")
_T = TypeVar("_T")


class Line(NamedTuple):
    """A line is one task as a user describes it. What is None comes from the command line."""

    input: Path
    output: Path | None = None
    program: Program | None = None
    fuel: int | None = None
    budget: int | None = None


def read_input(path: Path) -> bytes:
    return read_limited(path, spec.MAX_INPUT)


def read_job(path: Path, encoding: str | None, defaults: Program | None = None) -> list[Line]:
    """Read a table with the columns `program` and `input`, whose paths are relative to it.

    A row's variables and files are added to those of `defaults`, and its arguments replace them.
    Rows that describe a program alike share one `Program`.
    """
    table = read_table(
        path,
        required=("program", "input"),
        optional=("output", *_NUMERIC, *_GIVEN),
        numeric=_NUMERIC,
        encoding=encoding,
    )
    if not table.rows:
        raise BondworkError(f"{path} has no tasks")
    programs: dict[tuple[str | None, ...], Program] = {}
    lines = []
    for row in table.rows:
        cells = _Cells(table, row, path.parent)
        key = tuple(map(row.cells.get, ("program", *_GIVEN)))
        if key not in programs:
            programs[key] = cells.program(defaults or Program(b""))
        output = cells.path(text) if (text := row.cells.get("output")) else None
        lines.append(Line(cells.file("input"), output, programs[key], cells.fuel(), cells.budget()))
    return lines


def is_function_name(name: str) -> bool:
    return bool(spec.FUNCTION_NAME.fullmatch(name)) and not name.lower().endswith((".wasm", ".py"))


class _Cells(NamedTuple):
    """It reads one row, and blames the cell that is at fault."""

    table: Table
    row: Row
    folder: Path

    def path(self, text: str) -> Path:
        """Backslashes are those of a file that was written on Windows."""
        return self.folder / text.replace("\\", "/")

    def existing(self, text: str) -> Path:
        """A cell has each accent as one character. A name that came from a Mac may have two."""
        path, decomposed = self.path(text), self.path(unicodedata.normalize("NFD", text))
        is_only = decomposed != path and os.path.exists(decomposed) and not os.path.exists(path)  # noqa: PTH110 (as in `file`)
        return decomposed if is_only else path

    def file(self, column: str) -> Path:
        path = self.existing(self.table.text(self.row, column))
        if not os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on an overlong name)
            raise self.table.error(self.row, column, f"there is no file {path}")
        return path

    def fuel(self) -> int | None:
        if not self.row.cells.get("fuel"):
            return None
        number, unit = self.table.quantity(self.row, "fuel")
        if unit and 0 <= number <= spec.MAX_FUEL:
            return self._read(lambda _: read_fuel(f"{round(number, 9):f} {unit}"), "fuel")
        if not 1 <= number <= spec.MAX_FUEL or number != int(number):
            reason = f"must be a whole number from 1 to {spec.MAX_FUEL:,}, or a time such as 90s"
            raise self.table.error(self.row, "fuel", reason)
        return int(number)

    def budget(self) -> int | None:
        if not self.row.cells.get("budget"):
            return None
        number, unit = self.table.quantity(self.row, "budget")
        return self._read(lambda _: amount(f"{number} {unit}".strip()), "budget")

    def program(self, defaults: Program) -> Program:
        name = self.table.text(self.row, "program")
        return Program(
            name if is_function_name(name) else self.file("program"),
            args=self._read(_arguments, "arg", "args") or defaults.args,
            env={**defaults.env, **(self._read(_variables, "env") or {})},
            files={**defaults.files, **(self._read(self._files, "file", "files") or {})},
            input_as=self._read(file_name, "input_as") or defaults.input_as,
            packages=defaults.packages,
        )

    def _files(self, text: str) -> dict[str, Path]:
        files = {}
        for name, source in pairs(_words(text), "NAME=PATH").items():
            if file_name(name) in files:
                raise BondworkError(f"{file_name(name)} is given twice")
            files[file_name(name)] = path = self.existing(source)
            if not source or not os.path.exists(path):  # noqa: PTH110 (as in `file`)
                raise BondworkError(f"there is no file or folder {source and path}")
        return files

    def _read(self, read: Callable[[str], _T], *columns: str) -> _T | None:
        """Return the value under whichever of these names the row uses."""
        filled = [column for column in columns if self.row.cells.get(column)]
        if len(filled) > 1:
            raise self.table.error(self.row, filled[1], f"use either this column or {filled[0]}")
        try:
            return read(self.row.cells[filled[0]]) if filled else None
        except BondworkError as error:
            raise self.table.error(self.row, filled[0], str(error)) from None


def _arguments(text: str) -> tuple[str, ...]:
    return tuple(Program(b"", args=_words(text)).args)


def _variables(text: str) -> dict[str, str]:
    return dict(Program(b"", env=pairs(_words(text), "NAME=TEXT")).env)


def _words(text: str) -> list[str]:
    """Split at spaces outside quotes, as a shell does, but keep backslashes and `#`."""
    reader = shlex.shlex(text, posix=True)
    reader.whitespace_split, reader.commenters, reader.escape = True, "", ""
    reader.whitespace += "\N{NO-BREAK SPACE}"
    try:
        return list(reader)
    except ValueError:
        raise BondworkError("a quote is not closed") from None
