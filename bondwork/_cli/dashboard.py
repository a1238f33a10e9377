"""Serve a read-only page about an escrow, or export it as one HTML file.

The page is built from the escrow's events alone, so it needs no key, and it updates as blocks
arrive. It is served on port 8702 until Ctrl-C.
"""

import argparse
import time
from contextlib import suppress
from pathlib import Path

from bondwork._cli.options import add_settings, settings_from
from bondwork._connect import open_escrow, pace_of
from bondwork._dashboard import export
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.routes import application
from bondwork._http.listen import listening
from bondwork._log import show_log, warn
from bondwork._text import printable
from bondwork._urls import is_loopback

EXAMPLE = "bondwork dashboard\nbondwork dashboard --export escrow.html"
_PORT = 8702


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--export", type=Path, metavar="FILE", help="write the page as it is now to FILE, and exit"
    )
    add_settings(parser, ("rpc", "escrow", "confirmations", "poll", "host", "port"))


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args)
    host, port = settings.get("host", "127.0.0.1"), settings.get("port", _PORT)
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
            time.sleep(pace.poll)
