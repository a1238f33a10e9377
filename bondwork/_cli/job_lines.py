"""This module reads the job of `bondwork submit`: its lines, its id, and its inputs in groups."""

import argparse
import os
import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from hashlib import sha256
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from bondwork._base.disk.writing import require_writable
from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._cli.program_flags import program_from
from bondwork._client.planning.plan import Group
from bondwork._config.settings import Settings
from bondwork._programs.fuel import Use, pick_samples
from bondwork._programs.jobfile import Line, read_input, read_job
from bondwork._programs.output_files import files_folder, log_file
from bondwork._programs.prepare import prepare
from bondwork._programs.program import Program
from bondwork._protocol.offers import Offer
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import Code, Limits, Setup, Work


def read_lines(args: argparse.Namespace) -> list[Line]:
    """Each line gets its program, and an output of its own."""
    program = program_from(args)
    if args.job:
        lines = read_job(args.job, args.encoding, program)
    elif args.inputs:
        lines = [Line(path, program=program) for path in args.inputs]
    else:
        raise BondworkError("give at least one input file after the program")
    # Unlike `Path.resolve`, this leaves a loop of links for the reader to report.
    inputs = {Path(os.path.realpath(line.input)) for line in lines}
    outputs: dict[Path, Line] = {}
    for line in lines:
        # Each input is read twice, and a pipe would be empty the second time.
        if line.input.exists() and not line.input.is_file():
            raise BondworkError(f"{line.input} is not a regular file: each input must be one")
        output = Path(os.path.realpath(line.output or args.out / f"{line.input.name}.out"))
        if output in outputs:
            raise BondworkError(
                f"{outputs[output].input} and {line.input} would both write {output}:"
                " name the outputs in a job file"
            )
        if output in inputs or output.is_dir():
            raise BondworkError(f"the output {output} is an input or a folder")
        outputs[output] = line._replace(output=output)
    for log in map(log_file, outputs):
        if log in inputs or log in outputs:
            raise BondworkError(f"{log} is an input or an output, and a task's log would go there")
    return list(outputs.values())


def prepare_output(output: Path) -> None:
    """Make sure that `output` can be written."""
    output.parent.mkdir(parents=True, exist_ok=True)
    require_writable(output)


class _Kind(NamedTuple):
    """Lines must share these to be priced alike."""

    code: Code
    limits: Limits
    budget: int | None
    use: Use | None


class _Row(NamedTuple):
    kind: _Kind
    input: Path
    output: Path
    size: int


class Job:
    """The same work for the same outputs is the same job, with the same `id`."""

    def __init__(
        self, lines: Sequence[Line], settings: Settings, files: BlobFolder, can_meter: bool = False
    ) -> None:
        self._lines, self._budget = lines, settings.budget
        self._trials = can_meter and settings.bundle is not None, settings.output_size is None
        self._unsized: dict[Program, list[Path]] = {}
        for line in lines:
            assert line.program is not None
            self._unsized.setdefault(line.program, []).extend([] if line.fuel else [line.input])
        self._prepared = {program: prepare(program, settings, files) for program in self._unsized}
        self.is_auto = any(it.is_auto and self._unsized[p] for p, it in self._prepared.items())
        self._rows, self.id = self._measured()

    def fit(self, offers: Sequence[Offer]) -> None:
        """Suit the programs to these parties. The id stays, since it must not depend on them."""
        fitted = {program: it.for_parties(offers) for program, it in self._prepared.items()}
        if fitted != self._prepared:
            self._prepared = fitted
            self._rows, _ = self._measured()

    def _measured(self) -> tuple[list[_Row], str]:
        programs = {}
        for program, prepared in self._prepared.items():
            unsized = self._unsized[program]
            if prepared.is_auto and unsized and sys.stderr.isatty():
                print(printable(f"Trying {prepared.title} here to measure it"), file=sys.stderr)
            programs[program] = (
                prepared.code,
                prepared.sized(partial(_samples, unsized), *self._trials),
            )
        digest, rows = sha256(), []
        for line in self._lines:
            assert line.program is not None and line.output is not None
            code, (limits, use) = programs[line.program]
            if line.fuel:
                limits, use = replace(limits, fuel=line.fuel), None
            data = read_input(line.input)
            digest.update(Work(code, data, limits).digest() + bytes(line.output) + b"\0")
            kind = _Kind(code, limits, line.budget or self._budget, use)
            rows.append(_Row(kind, line.input, line.output, len(data)))
        return rows, digest.hexdigest()[:12]

    def leave_out(self, outputs: Collection[str]) -> None:
        self._rows = [row for row in self._rows if str(row.output) not in outputs]

    def lines(self) -> Iterator[tuple[Code, bytes, str]]:
        return ((row.kind.code, read_input(row.input), str(row.output)) for row in self._rows)

    def groups(self, regroup: bool) -> list[Group]:
        """With `regroup`, lines that are alike come together even if others stand between."""
        rows = self._rows
        if regroup:
            first = {kind: n for n, kind in enumerate(dict.fromkeys(row.kind for row in rows))}
            rows = sorted(rows, key=lambda row: first[row.kind])
        groups = []
        for (code, limits, budget, use), run in groupby(rows, key=lambda row: row.kind):
            _, inputs, outputs, sizes = zip(*run, strict=True)
            read = partial(_read, inputs, sizes)
            names = [*map(str, outputs)]
            groups.append(Group(code, limits, sizes, read, budget, names, inputs, use))
        return groups

    def prepare_outputs(self) -> None:
        """Find out, before anything is paid for, that every output can be written."""
        folders: dict[Path, Path] = {}
        for row in self._rows:
            if isinstance(row.kind.code, Setup):
                folder = files_folder(row.output)
                if folders.setdefault(folder, row.output) != row.output:
                    raise BondworkError(f"two tasks would both write their files in {folder}")
        for row in self._rows if folders else ():
            for path in (Path(os.path.realpath(row.input)), row.output):
                if inside := folders.keys() & {path, *path.parents}:
                    raise BondworkError(f"{path} is in {min(inside)}, which a task's files replace")
        for row in self._rows:
            prepare_output(row.output)


def _samples(inputs: Sequence[Path]) -> list[bytes]:
    sizes = [os.path.getsize(path) if os.path.isfile(path) else 0 for path in inputs]  # noqa: PTH113, PTH202
    return [read_input(inputs[index]) for index in pick_samples(sizes)]


def _read(inputs: Sequence[Path], sizes: Sequence[int]) -> Iterator[bytes]:
    for path, size in zip(inputs, sizes, strict=True):
        if len(data := read_input(path)) != size:
            raise BondworkError(f"{path} changed while the job was being read: run this again")
        yield data
