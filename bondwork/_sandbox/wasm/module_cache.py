"""Compiled modules are native code, so they are kept on the disk only in a private folder.

A file's name holds its key and a checksum. Whatever goes wrong here costs only a compilation.
"""

import os
import stat
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from bondwork._base import clock
from bondwork._base.disk.locks import locked, try_lock

_KNOWN, _OTHER = ".runtime", ".module"
_STALE_SECONDS = 24 * 3600


class ModuleCache:
    def __init__(self, folder: Path, limit: int) -> None:
        self._folder, self._limit = folder, limit

    def find(self, key: str) -> Path | None:
        """Return the file for `key` once it is checked: damaged code could give a wrong result."""
        if not self._is_usable():
            return None
        for path in self._folder.glob(f"{key}-*"):
            with suppress(OSError):
                if path.stem == f"{key}-{_checksum(path):08x}":
                    os.utime(path)
                    return path
                path.unlink()
        return None

    def keep(self, key: str, compiled: bytes | bytearray, is_known: bool) -> Path | None:
        """Make room by dropping what was used longest ago. Only a runtime displaces a runtime."""
        name = f"{key}-{zlib.crc32(compiled):08x}{_KNOWN if is_known else _OTHER}"
        with suppress(OSError), ExitStack() as stack:
            if self._is_usable(create=True):
                stack.enter_context(locked(self._folder / "lock", "saves a compiled module"))
                if self._make_room(len(compiled), is_known):
                    handle, draft = tempfile.mkstemp(".part", dir=self._folder)
                    stack.callback(Path(draft).unlink, missing_ok=True)
                    with os.fdopen(handle, "wb") as file:
                        file.write(compiled)
                    return Path(draft).replace(self._folder / name)
        return None

    @contextmanager
    def compiling(self, key: str) -> Iterator[None]:
        """Wait for any other process that compiles the same module.

        Those who have waited do not take turns: if it failed, each would wait for all the others.
        """
        lock, doing = self._folder / f"{key}.lock", "compiles the same module"
        with ExitStack() as stack:
            with suppress(OSError):
                if self._is_usable(create=True):
                    if held := try_lock(lock, doing):
                        stack.enter_context(held)
                        stack.callback(lock.unlink, missing_ok=True)
                    else:
                        locked(lock, doing).close()
            yield

    def _is_usable(self, create: bool = False) -> bool:
        with suppress(OSError):
            if create and self._limit:
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            state = self._folder.lstat()
            is_private = state.st_uid == os.geteuid() and not state.st_mode & 0o077
            return bool(self._limit) and stat.S_ISDIR(state.st_mode) and is_private
        return False

    def _make_room(self, size: int, is_known: bool) -> bool:
        kept = []
        for path in self._folder.iterdir():
            with suppress(FileNotFoundError):
                state = path.stat()
                is_stale = state.st_mtime < clock.wall() - _STALE_SECONDS
                if path.suffix in (_KNOWN, _OTHER):
                    kept.append((path.suffix == _KNOWN, state.st_mtime, state.st_size, path))
                elif path.suffix == ".part" or (path.suffix == ".lock" and is_stale):
                    path.unlink()  # Left by a process that was killed.
        fixed = sum(held for known, _, held, _ in kept if known and not is_known)
        if fixed + size > self._limit:
            return False
        excess = size + sum(held for _, _, held, _ in kept) - self._limit
        for _, _, held, path in sorted(kept):
            if excess > 0:
                path.unlink(missing_ok=True)
                excess -= held
        return True


def _checksum(path: Path) -> int:
    value = 0
    with path.open("rb", buffering=0) as file:
        while piece := file.read(1 << 18):
            value = zlib.crc32(piece, value)
    return value
