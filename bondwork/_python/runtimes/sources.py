"""Finds a runtime's files at a place that the user names. Only a file's hash says what it is."""

import hashlib
import os
from collections.abc import Collection, Iterator
from pathlib import Path

from bondwork._base.errors import BondworkError
from bondwork._work.blobs import Blob

VARIABLE = "BONDWORK_RUNTIME_SOURCE"
_SILENT_SECONDS = 30
_PIECE = 1 << 20


def from_environment() -> str | None:
    return os.environ.get(VARIABLE, "").strip() or None


def find(source: str, wanted: Collection[Blob], scratch: Path) -> dict[Blob, Path]:
    """Return those of `wanted` that `source` has. It is a file, a folder, or the URL of a file."""
    sizes = {blob.size for blob in wanted}
    is_url = source.lower().startswith(("http://", "https://"))
    place = _download(source, max(sizes), scratch) if is_url else Path(source).expanduser()
    try:
        if place.is_dir():
            files = [path for path in _files(place) if path.stat().st_size in sizes]
            return {blob: path for path in files if (blob := blob_at(path)) in wanted}
        if place.exists() and not place.is_file():
            raise BondworkError(f"{source} is neither a file nor a folder")
        if (size := place.stat().st_size) not in sizes:
            raise BondworkError(f"{shown(source)} has {size:,} bytes, which none of its files has")
        if (blob := blob_at(place)) not in wanted:
            raise BondworkError(f"{shown(source)} has another SHA-256, {blob.hash.hex()}")
    except OSError as error:
        raise BondworkError(f"cannot read {error.filename or source}: {error.strerror}") from None
    return {blob: place}


def blob_at(path: Path) -> Blob:
    with path.open("rb") as file:
        return Blob(hashlib.file_digest(file, "sha256").digest(), file.tell())


def shown(source: str) -> str:
    """Leave out the password and the query of a URL, which may be secret."""
    scheme, is_url, rest = source.partition("://")
    host, slash, path = rest.partition("?")[0].partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}" if is_url else source


def _files(folder: Path) -> Iterator[Path]:
    """A copy of another machine's cache has its files one level down."""
    for inner in filter(Path.is_dir, (folder, folder / "blobs")):
        yield from filter(Path.is_file, inner.iterdir())


def _download(url: str, most: int, scratch: Path) -> Path:
    import requests  # It is slow to import, and seldom needed.

    path = scratch / "download"
    try:
        with (
            requests.get(url, stream=True, timeout=_SILENT_SECONDS) as reply,
            path.open("wb") as file,
        ):
            if not reply.ok:
                raise BondworkError(f"{shown(url)} answered with the status {reply.status_code}")
            for piece in reply.iter_content(_PIECE):
                if file.tell() + len(piece) > most:
                    raise BondworkError(f"{shown(url)} is larger than any of its files")
                file.write(piece)
    except (requests.RequestException, ValueError) as error:
        raise BondworkError(f"cannot download {shown(url)}: {type(error).__name__}") from None
    return path
