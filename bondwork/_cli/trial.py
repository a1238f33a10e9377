"""Run a program on one input, here and for nothing, as a server would run it.

The output goes to stdout. The fuel that it needs, what it wrote to stderr and the reason for any
failure go to stderr. No chain is needed.
"""

import argparse
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._cli.options import add_settings, settings_from
from bondwork._cli.program_flags import PROGRAM_HELP, add_program_flags, program_from
from bondwork._config.programs import PROGRAM_SETTINGS
from bondwork._programs.jobfile import read_input
from bondwork._programs.output_files import add_files
from bondwork._programs.outputs import error_of, has_sections, printed_by, succeeded
from bondwork._programs.prepare import prepare
from bondwork._python.guest import ending
from bondwork._work.blobs import BlobFolder
from bondwork._work.reference import show_fuel

EXAMPLE = """\
bondwork trial examples/wordcount/wordcount.wasm LICENSE
bondwork trial report.py june.csv --file rates.csv=data/rates.csv --arg=--charts --out results"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("program", metavar="PROGRAM", help=PROGRAM_HELP)
    parser.add_argument("input", metavar="INPUT", type=Path, help="the task's input file")
    parser.add_argument("--out", metavar="DIR", type=Path, help="for the files that it writes")
    add_program_flags(parser)
    add_settings(parser, PROGRAM_SETTINGS)


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args, "client")
    ok_exit, program, data = settings.ok_exit, program_from(args), read_input(args.input)
    if args.out and args.out.exists() and not args.out.is_dir():
        raise BondworkError(f"--out: {args.out} is not a folder")
    with tempfile.TemporaryDirectory(prefix="bondwork-") as scratch:
        prepared = prepare(program, settings, BlobFolder(Path(scratch)))
        trial = prepared.trial(data)
        remedy = prepared.remedy(data, trial)
    output, traceback = trial.output, error_of(trial.output)
    _keep(output.files, args.out)
    printed = output.data
    if has_sections(prepared.code):
        printed = ending.unpack(printed)[1] if traceback else ending.split(printed)[0]
    sys.stdout.buffer.write(printed)
    sys.stdout.flush()
    for line in printed_by(trial).splitlines():
        print(line, file=sys.stderr)
    if traceback:
        print(traceback, file=sys.stderr)
    if not succeeded(output, ok_exit):
        reason = f": {trial.detail}" if trial.detail else ""
        raise BondworkError(
            f"the program ended with {output.status}{reason}{remedy and '. '}{remedy}"
        )
    _say(show_fuel(max(trial.fuel, 1), "It needs --fuel {}"))


def _keep(files: Mapping[str, bytes], folder: Path | None) -> None:
    if files and folder:
        add_files(folder, files)
    elif files:
        more = f" and {len(files) - 1} more" if len(files) > 1 else ""
        _say(f"It wrote /{min(files)}{more}: give --out DIR to keep its files")


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr)
