"""Run a whole market on this machine: a chain, an escrow, a server, an auditor and the dashboard.

It writes the settings of a funded client to ./bondwork.toml, so that in another terminal in this
folder `bondwork submit`, `bondwork status` and `bondwork.Executor()` need no flags. A bondwork.toml
of your own is left as it is. All listens on free loopback ports, and the money is not real.
Ctrl-C stops everything and deletes the chain, the keys and the settings.

The servers and the auditor read their other settings as their own commands do: from BONDWORK_NAME,
or from bondwork.toml, at its top or in the tables [server] and [auditor].
"""

import argparse
import os
import shlex
import shutil
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bondwork._base import clock
from bondwork._base.disk.locks import holder, try_lock
from bondwork._base.disk.writing import write_whole
from bondwork._base.errors import BondworkError
from bondwork._base.log import show_log, warn
from bondwork._base.text import printable
from bondwork._base.values import number, whole
from bondwork._cli.deploy import add_escrow_version
from bondwork._cli.options import add_flag
from bondwork._config.setting import FILE
from bondwork._config.settings import SETTINGS
from bondwork._files.text import read_text
from bondwork._local.config_file import joined, users_part
from bondwork._local.node import KINDS
from bondwork._local.ready import CLIENT_BALANCE, MAX_SERVERS, OVERRIDING, Parties

EXAMPLE = "bondwork up\nbondwork up --servers 2 --cheat 0.5"
_FOLDER = Path(".bondwork-up")
_FOR_BOTH = ("max-fuel", "max-memory", "workers")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_flag(parser, "--servers", whole(1, MAX_SERVERS), "how many servers to run", 1)
    cheating = "the share of its outputs that the first server makes up"
    add_flag(parser, "--cheat", number(0, 1), cheating, 0.0, "RATE")
    add("--node", choices=KINDS, default=KINDS[0], help="the node to run (default: ganache)")
    add_escrow_version(parser)
    for name in _FOR_BOTH:
        add(f"--{name}", metavar=SETTINGS[name].metavar, help=SETTINGS[name].help)


def run(args: argparse.Namespace) -> None:
    show_log()
    # Closing the terminal cleans up too, unless `nohup` is to keep us going.
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    with ExitStack() as stack:
        stack.enter_context(_own_folder())
        print("Starting a local chain and its parties", file=sys.stderr, flush=True)
        given = {name: getattr(args, name.replace("-", "_")) for name in _FOR_BOTH}
        market = args.servers, args.cheat, args.node, args.escrow_version
        parties = Parties(stack, _FOLDER.absolute(), *market, given)
        config = (_FOLDER / FILE).absolute()
        config.write_text(parties.settings(config.parent), "utf-8")
        shared = stack.enter_context(_in_the_usual_file(parties.settings(Path.cwd())))
        with suppress(KeyboardInterrupt):
            _describe(parties, args.cheat, None if shared else config)
            # Asking tells us if the node dies.
            while parties.market.node.block():
                parties.market.check()
                clock.sleep(1)


@contextmanager
def _own_folder() -> Iterator[None]:
    lock = _FOLDER / "lock"
    if _FOLDER.is_symlink() or (_FOLDER.exists() and not lock.exists() and any(_FOLDER.iterdir())):
        raise BondworkError(f"{_FOLDER} was not made by this command: move it away")
    if (held := try_lock(lock, "runs a market")) is None:
        raise BondworkError(
            f"another `bondwork up` is running in this folder: use it, or stop {holder(lock)}"
        )
    with held:
        # What one that was killed has left is of no use, since its chain is gone.
        for left in set(_FOLDER.iterdir()) - {lock}:
            shutil.rmtree(left) if left.is_dir() else left.unlink()
        (_FOLDER / ".gitignore").write_text("*\n")
        try:
            yield
        finally:
            shutil.rmtree(_FOLDER, ignore_errors=True)


@contextmanager
def _in_the_usual_file(settings: str) -> Iterator[bool]:
    """Keep `settings` at the top of ./bondwork.toml. Yield False if that is the user's own."""
    if (theirs := _users_part()) is None:
        yield False
        return
    write_whole(FILE, joined(settings, theirs).encode())
    try:
        yield True
    finally:
        if (theirs := _users_part()) and theirs.strip():
            write_whole(FILE, joined("", theirs).encode())
        elif theirs is not None:
            FILE.unlink(missing_ok=True)


def _users_part() -> str | None:
    if FILE.is_symlink():
        return None
    try:
        return users_part(read_text(FILE)) if FILE.exists() else ""
    except BondworkError:
        return None


def _describe(parties: Parties, cheat: float, config: Path | None) -> None:
    """`config` is where the settings are, if not in the usual file."""
    market = parties.market
    rows = [
        ("Chain", market.node.url),
        ("Escrow", market.escrow.address),
        ("Client", f"{parties.client}, with {market.escrow.asset.format(CLIENT_BALANCE)}"),
        *(("Server", server.url) for server in parties.servers),
        ("Auditor", parties.auditor.url),
        ("Keys", f"{_FOLDER}/"),
    ]
    if cheat:
        rows[3] = ("Server", f"{rows[3][1]}, which makes up {cheat * 100:g}% of its outputs")
    print(*(f"{name:<8} {text}" for name, text in rows), sep="\n")
    own = ("", str((_FOLDER / FILE).absolute()))
    if overriding := [name for name in OVERRIDING if os.environ.get(name, "") not in own]:
        warn(f"variables win over the settings of this market: run `unset {' '.join(overriding)}`")
    if config:
        print(f"\n{FILE} is your own, so it stays as it is. In another terminal, run:")
        print(printable(f"  export BONDWORK_CONFIG={shlex.quote(str(config))}"))
    else:
        print(f"\nThe client's settings are in {FILE}. In another terminal in this folder, try:")
    print("  bondwork submit PROGRAM INPUT")
    print(f"\nAll is ready at {parties.dashboard} (the dashboard); Ctrl-C ends it", flush=True)
