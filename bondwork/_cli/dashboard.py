"""Serve a read-only page about an escrow, or export it as one HTML file.

The page is built from the escrow's events alone, so it needs no key, and it updates as blocks
arrive. It is served on port 8702 until Ctrl-C.
"""

import argparse
from contextlib import suppress
from pathlib import Path

from bondwork._base import clock
from bondwork._base.log import show_log, warn
from bondwork._base.network.listen import listening
from bondwork._base.network.urls import is_loopback
from bondwork._base.text import printable
from bondwork._cli.options import NODE, add_settings, settings_from
from bondwork._config.connect import open_escrow, pace_of
from bondwork._dashboard import export
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.routes import application

EXAMPLE = "bondwork dashboard\nbondwork dashboard --export escrow.html"
_PORT = 8702


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--export", type=Path, metavar="FILE", help="write the page as it is now to FILE, and exit"
    )
    add_settings(parser, (*NODE, "confirmations", "poll", "host", "port"))


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    host, port = settings.host, _PORT if settings.port is None else settings.port
    escrow = open_escrow(settings)
    pace = pace_of(settings, escrow.node)
    if args.export:
        export(escrow, args.export, pace.confirmations)
        print(f"The dashboard is in {printable(str(args.export))}")
        return
    show_log()
    feed = Feed(escrow, pace.confirmations)
    with listening(application(feed, host), host, port) as url, suppress(KeyboardInterrupt):
        if not is_loopback(host):
            warn("the page has no password: anyone who can reach this address can read it")
        print(f"The dashboard is ready at {url}", flush=True)
        while True:
            feed.poll()
            clock.sleep(pace.poll)
