"""The files that a task is given stay on the disk, and all tasks read the same copy."""

import hashlib
import os
from functools import lru_cache
from io import FileIO
from pathlib import Path
from typing import NamedTuple, Self

from bondwork._work import paths
from bondwork._work.blobs import Blob, BlobFolder, DamagedBlob
from bondwork._work.spec import MissingBlob, Setup

EMPTY = Blob.of(b"")  # Every machine has it, with nothing stored.
_MOST_OPEN = 16
_MOST_REMEMBERED = 100_000

# Each file that this process has found to have its hash, with the state that it was in.
_sound: dict[tuple[Blob, int, int, int], None] = {}


class Given(NamedTuple):
    """This is a file or a folder as it is before any run. No run changes it."""

    inode: int
    path: str
    blob: Blob | None = None  # None for the input, and for a folder.
    entries: dict[str, tuple[int, "Given"]] | None = None


@lru_cache(maxsize=8)
def tree_of(setup: Setup) -> tuple[Given, int]:
    """Return the root and the first free inode number. Each folder is in the order of names."""
    leaves = {paths.SCRATCH: None, **setup.files}
    if setup.input_as:
        leaves[setup.input_as] = None
    root, inode = Given(1, "", entries={}), 3  # In a listing, "." and ".." take 1 and 2.
    for names in sorted(path.split("/") for path in leaves):
        node = root
        for name in names:
            assert node.entries is not None
            if name not in node.entries:
                path = f"{node.path}/{name}".lstrip("/")
                is_file = leaves.get(path) or path == setup.input_as
                given = Given(inode, path, leaves.get(path), None if is_file else {})
                node.entries[name] = inode, given
                inode += 1
            node = node.entries[name][1]
    return root, inode


class Contents:
    """It reads blobs. Leaving the block raises MissingBlob if one was damaged while it was read."""

    def __init__(self, folder: BlobFolder) -> None:
        self._folder = folder
        self._open: dict[Blob, FileIO] = {}

    def read_into(self, blob: Blob, offset: int, view: memoryview) -> None:
        if not view:  # So an empty file need not be stored.
            return
        file = self._open.get(blob) or self._file(blob)
        file.seek(offset)
        while view:
            if not (size := file.readinto(view)):
                raise MissingBlob(blob)
            view = view[size:]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for blob, file in self._open.items():
                self._check(blob, file)
        finally:
            for file in self._open.values():
                file.close()

    def _file(self, blob: Blob) -> FileIO:
        if len(self._open) >= _MOST_OPEN:
            with self._open.pop(oldest := next(iter(self._open))) as file:
                self._check(oldest, file)
        try:
            file = FileIO(find(self._folder, blob))
        except FileNotFoundError:
            raise MissingBlob(blob) from None
        self._open[blob] = file
        self._check(blob, file)
        return file

    def _check(self, blob: Blob, file: FileIO) -> None:
        state = os.fstat(file.fileno())
        if (key := (blob, state.st_dev, state.st_ino, state.st_ctime_ns)) in _sound:
            return
        file.seek(0)
        if hashlib.file_digest(file, "sha256").digest() != blob.hash:
            self._folder.remove(blob.hash)
            raise MissingBlob(blob)
        if len(_sound) >= _MOST_REMEMBERED:
            _sound.clear()
        _sound[key] = None


@lru_cache(maxsize=8)
def require_files(setup: Setup, folder: Path) -> None:
    """Fail before the first task of a program starts. Later ones check only what they read."""
    with Contents(BlobFolder(folder)) as contents:
        for blob in setup.blobs[1:]:
            contents.read_into(blob, 0, memoryview(bytearray(min(blob.size, 1))))


def read(folder: BlobFolder, blob: Blob) -> bytes:
    try:
        return b"" if blob == EMPTY else folder.read(blob)
    except (DamagedBlob, FileNotFoundError):
        raise MissingBlob(blob) from None


def find(folder: BlobFolder, blob: Blob) -> Path:
    if (path := folder.find(blob)) is None:
        raise MissingBlob(blob)
    return path
