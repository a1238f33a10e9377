"""The command line picks a command, loads only that one, and turns errors into one line.

A command is a module of this package with `EXAMPLE`, `configure(parser)` and `run(args)`. Its
docstring is its help.
"""

import argparse
import importlib
import os
import signal
import sqlite3
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

from bondwork import __version__
from bondwork._base.errors import BondworkError
from bondwork._base.log import say_last
from bondwork._base.text import printable

COMMANDS = {
    "up": "run a whole market on this machine, for submit to use with no flags",
    "demo": "watch real tasks get outsourced and settled on a local chain",
    "plan": "split budgets and a fund over a file of tasks",
    "simulate": "compare releasing policies without a chain",
    "studies": "redraw the paper's four studies as plots",
    "chain": "run a local chain with funded keys",
    "deploy": "deploy an escrow",
    "fund": "move money into your balance in the escrow",
    "withdraw": "move money out of your balance in the escrow",
    "server": "compute clients' tasks and stake deposits on the results",
    "auditor": "re-execute the tasks that are drawn or challenged",
    "submit": "outsource a program over input files and collect the outputs",
    "cancel": "call off a job, and get back what the server has not started",
    "forgive": "stop auditing every task of a server that was once slashed",
    "trial": "run a program here, to see its output and the fuel that it needs",
    "prepare": "fetch and compile Python runtimes ahead of their first use",
    "status": "show a key's money and tasks",
    "recover": "trigger every timeout that is due to a key",
    "dashboard": "serve or export a read-only page about an escrow",
}
_UNITS = ("wei", "gwei", "eth", "ether", "tokens", "kib", "mib", "gib")


class _Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str | None, epilog: str) -> None:
        super().__init__(
            prog,
            description=description,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    def add_argument(self, *names: Any, **options: Any) -> argparse.Action:
        if "type" in options:
            options["type"] = partial(_read_flag, options["type"])
        return super().add_argument(*names, **options)

    def error(self, message: str) -> NoReturn:
        if message.lower().removeprefix("unrecognized arguments: ") in _UNITS:
            message += ": write a number and its unit as one word, such as 10ether"
        self.exit(2, f"{self.prog}: {printable(message)} (see --help)\n")


def _read_flag(read: Callable[[str], object], text: str) -> object:
    """Have argparse name the flag whose value a reader refuses."""
    try:
        return read(text)
    except BondworkError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _pick_command(words: Sequence[str]) -> str:
    listing = "\n".join(f"  {name:<10} {summary}" for name, summary in COMMANDS.items())
    parser = _Parser(
        "bondwork",
        "Outsourced computation that a client can trust without redoing it.",
        f"commands:\n{listing}\n\nexample:\n  bondwork demo --cheat 0.5",
    )
    parser.add_argument("--version", action="version", version=f"bondwork {__version__}")
    if words and words[0].startswith("-") and not COMMANDS.keys().isdisjoint(words):
        parser.error("put the command before its flags")
    parser.add_argument("command", choices=COMMANDS, metavar="COMMAND", help="one of those below")
    return str(parser.parse_args(words[:1] or ["--help"]).command)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"cannot use {error.filename}: {error.strerror}"
    return str(error)


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    name = _pick_command(words)
    # A polite kill unwinds like Ctrl-C, so that chains and workers are stopped on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        command = importlib.import_module(f"{__name__}.{name}")
        example = "\n".join(f"  {line}" for line in command.EXAMPLE.splitlines())
        parser = _Parser(f"bondwork {name}", command.__doc__, f"example:\n{example}")
        command.configure(parser)
        # Flags may stand between inputs, but the parser that allows it loses a leading `--`.
        parse = parser.parse_args if "--" in words else parser.parse_intermixed_args
        status = command.run(parse(words[1:]))
        sys.stdout.flush()
        return int(status or 0)
    except BrokenPipeError:
        # The reader, such as `head`, has had enough; keep the flush at exit from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (BondworkError, OSError, sqlite3.Error) as error:
        say_last(f"bondwork {name}: {printable(_describe(error))}")
        return 1
    except KeyboardInterrupt:
        print(f"bondwork {name}: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
