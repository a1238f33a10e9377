"""A read-only page about one escrow, built from its events alone."""

from pathlib import Path

from bondwork._chain.escrow import Escrow
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.page import render
from bondwork._errors import BondworkError
from bondwork._storage import write_whole


def export(escrow: Escrow, path: Path, confirmations: int = 0) -> None:
    """Write the page as one HTML file that needs no server and no network."""
    # Before the reading, which can take minutes.
    if path.exists() and not path.is_file():
        raise BondworkError(f"cannot write {path}: it is not a regular file")
    if not path.parent.is_dir():
        raise BondworkError(f"cannot write {path}: there is no folder {path.parent}")
    feed = Feed(escrow, confirmations)
    feed.catch_up()
    try:
        # Through a link, and not in its place.
        write_whole(path.resolve(), render(feed.update()).encode())
    except OSError as error:
        raise BondworkError(f"cannot write {path}: {error.strerror}") from None
