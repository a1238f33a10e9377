"""Fetch and compile Python runtimes now, so that no task has to wait for that.

Run it as the user that runs the server, the auditor or the client. The runtimes go into that user's
cache, and a client then sends none of them to this machine. Running it again checks them.
"""

import argparse

from bondwork._base.disk.cache import cache_folder
from bondwork._base.values import choice
from bondwork._python.runtimes import install
from bondwork._python.runtimes.catalogue import PYTHON, RUNTIMES

EXAMPLE = "bondwork prepare python python-scientific"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runtimes",
        metavar="RUNTIME",
        nargs="*",
        type=choice(tuple(RUNTIMES)),
        help=f"{' or '.join(RUNTIMES)} (default: {PYTHON.name})",
    )


def run(args: argparse.Namespace) -> None:
    for name in dict.fromkeys(args.runtimes or [PYTHON.name]):
        install.install(RUNTIMES[name], verify=True)
        install.compile_ahead(RUNTIMES[name])
        print(f"The runtime {name} is ready in {cache_folder()}")
