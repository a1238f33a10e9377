"""The dashboard is a read-only page about one escrow, built from its events alone."""

from pathlib import Path

from bondwork._base.disk.writing import require_writable, write_whole
from bondwork._chain.escrow import Escrow
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.page import render


def export(escrow: Escrow, path: Path, confirmations: int = 0) -> None:
    """Write the page as one HTML file that needs no server and no network."""
    require_writable(path)  # Before the reading, which can take minutes.
    feed = Feed(escrow, confirmations)
    feed.catch_up()
    # Through a link, and not in its place.
    write_whole(path.resolve(), render(feed.update()).encode())
