"""Fetch and compile Python runtimes now, so that no task has to wait for that.

Run it as the user that runs the server, the auditor or the client. The runtimes go into that user's
cache, and a client then sends none of them to this machine. Running it again checks them.
"""

import argparse

from bondwork._base.disk.cache import cache_folder
from bondwork._base.values import choice
from bondwork._python.runtimes import install, sources
from bondwork._python.runtimes.catalogue import PYTHON, RUNTIMES

EXAMPLE = "bondwork prepare python python-scientific"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runtimes",
        metavar="RUNTIME",
        nargs="*",
        type=choice(tuple(RUNTIMES)),
        help=f"{', '.join(RUNTIMES)} (default: {PYTHON.name})",
    )
    parser.add_argument(
        "--from",
        dest="source",
        metavar="SOURCE",
        help="take them from this wheel, folder or URL, and not through pip"
        f" (or set {sources.VARIABLE})",
    )


def run(args: argparse.Namespace) -> None:
    for name in dict.fromkeys(args.runtimes or [PYTHON.name]):
        install.install(RUNTIMES[name], verify=True, source=args.source)
        install.compile_ahead(RUNTIMES[name])
        print(f"The runtime {name} is ready in {cache_folder()}")
