"""`submit` and `trial` share these flags, which say what a program is given."""

import argparse
from pathlib import Path

from bondwork._base.errors import BondworkError
from bondwork._programs.program import Program, pairs

PROGRAM_HELP = "a .py file, a .wasm file, or a name such as primes-v1"


def add_program_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what the program is given").add_argument
    for flag, metavar, purpose in (
        ("--arg", "TEXT", "an argument, such as --arg=-v"),
        ("--env", "NAME=TEXT", "an environment variable"),
        ("--file", "NAME=PATH", "a file or a folder, seen as /NAME"),
        ("--package", "NAME", "a Python package to send along that no import names"),
    ):
        add(flag, metavar=metavar, action="append", help=f"{purpose}; may be repeated")
    add("--input-as", metavar="NAME", help="give the input as the file /NAME, not on stdin")


def program_from(args: argparse.Namespace) -> Program:
    """With no PROGRAM its module is empty, and it serves as the `defaults` of a job file."""
    files = _pairs(args.file, "--file", "NAME=PATH")
    return Program(
        args.program or b"",
        args=args.arg or (),
        env=_pairs(args.env, "--env", "NAME=TEXT"),
        # A shell does not expand the tilde in NAME=~/data.
        files={name: path and Path(path).expanduser() for name, path in files.items()},
        input_as=args.input_as,
        packages=args.package or (),
    )


def _pairs(texts: list[str] | None, flag: str, form: str) -> dict[str, str]:
    try:
        return pairs(texts or (), form)
    except BondworkError as error:
        raise BondworkError(f"{flag}: {error}") from None
