"""Turn the files and folders that a program is given into blobs, reading each only once."""

import hashlib
import os
import stat
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path, PurePosixPath

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.paths import check_path
from bondwork._work.setup import MAX_GIVEN

# A file that was written this lately may be written again without getting a new time.
_RECENT_SECONDS = 2


def store_all(
    files: Mapping[str, str | os.PathLike[str] | bytes], blobs: BlobFolder
) -> dict[str, Blob | None]:
    """Return each file by its path in the sandbox. None stands for an empty folder."""
    found: dict[str, Blob | None] = {}
    for name, source in files.items():
        entries: Sequence[tuple[str, bytes | Path | None]]
        entries = [(name, source)] if isinstance(source, bytes) else _listed(name, Path(source))
        for path, content in entries:
            if path in found:
                raise BondworkError(f"the file /{path} is given twice")
            if isinstance(content, bytes):
                found[path] = store_bytes(content, blobs)
            else:
                found[path] = store(content, blobs) if content else None
    return found


def store_others(
    files: Mapping[str, Path], taken: Sequence[str], blobs: BlobFolder
) -> dict[str, Blob]:
    """Store those files whose paths are not taken, and lie neither in nor around one that is."""
    folders = {str(around) for path in taken if files for around in PurePosixPath(path).parents}
    names = set(taken)
    return {
        path: store(source, blobs)
        for path, source in files.items()
        if path not in folders and names.isdisjoint([path, *map(str, PurePosixPath(path).parents)])
    }


def store_bytes(data: bytes, blobs: BlobFolder) -> Blob:
    return blob if blobs.find(blob := _blob_of(data)) else blobs.put([data])


def store(path: Path, blobs: BlobFolder) -> Blob:
    try:
        mark = mark_of(path)
        blob = _hash(path) if mark is None else _remembered_hash(path, mark)
    except OSError as error:
        raise BondworkError(f"cannot read {path}: {error.strerror}") from None
    return blob if blobs.find(blob) else blobs.put_file(path)


def mark_of(path: Path) -> tuple[int, ...] | None:
    """Return what changes whenever the file does, or None if that cannot be told yet."""
    found = path.stat()
    if clock.wall() - found.st_ctime < _RECENT_SECONDS:
        return None
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


_blob_of = lru_cache(maxsize=8)(Blob.of)


def _hash(path: Path) -> Blob:
    with path.open("rb") as file:
        return Blob(hashlib.file_digest(file, "sha256").digest(), file.tell())


@lru_cache(maxsize=MAX_GIVEN)
def _remembered_hash(path: Path, mark: tuple[int, ...]) -> Blob:
    return _hash(path)


def _listed(name: str, top: Path) -> list[tuple[str, Path | None]]:
    """List the files and empty folders under `top`. None is read until all are known to be fit."""
    found: list[tuple[str, Path | None]] = []
    waiting: list[tuple[str, Path, tuple[str, ...]]] = [(name, top, ())]
    root = os.path.realpath(top)
    while waiting:
        name, path, above = waiting.pop()
        check_path(name)
        try:
            mode = path.stat().st_mode
            # Whatever a link in a folder leads to would be sent to strangers.
            if above and path.is_symlink() and not path.resolve().is_relative_to(root):
                raise BondworkError(f"{path} is a link that leads out of {top}: give it by name")
            if stat.S_ISREG(mode):
                found.append((name, path))
            elif not stat.S_ISDIR(mode):
                raise BondworkError(f"{path} is neither a regular file nor a folder")
            elif (real := os.path.realpath(path)) in above:
                raise BondworkError(f"{path} is a link to a folder that it lies in")
            elif children := sorted(path.iterdir()):
                waiting += [(f"{name}/{child.name}", child, (*above, real)) for child in children]
            else:
                found.append((name, None))
        except OSError as error:
            raise BondworkError(f"cannot read {path}: {error.strerror}") from None
        if len(found) + len(waiting) > MAX_GIVEN:
            raise BondworkError(f"{top} has more than {MAX_GIVEN:,} files: make an archive of them")
    return found
