"""Unlike one of version 1, a work of version 2 sees arguments, variables and files."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from itertools import accumulate

from bondwork._base.forks import cached_property
from bondwork._sandbox.wasi import calls, errors
from bondwork._sandbox.wasi.calls import (
    BYTE_FUEL,
    MAX_ENTRIES,
    RIGHT_TO_READ,
    RIGHT_TO_WRITE,
)
from bondwork._sandbox.wasi.errors import Refused
from bondwork._sandbox.wasi.filesystem import FileSystem, Place, Source
from bondwork._sandbox.wasi.nodes import File, Folder, Link, Node
from bondwork._sandbox.wasi.output_files import changed_files
from bondwork._work import paths
from bondwork._work.spec import Limits, Setup

MAX_DESCRIPTORS = 1024
TEXT_FUEL = 100  # For each argument or variable that is fetched.

_ROOT = b"/"
_FOLLOW = _APPEND = 1
_CREATE, _ONLY_FOLDER, _EXCLUSIVE, _TRUNCATE = 1, 2, 4, 8
# Of WASI's rights only those to read and to write are kept. The others are merely shown.
_ALL_RIGHTS = (1 << 28) - 1
_FILE_RIGHTS = 0x8E001FF & ~(RIGHT_TO_READ | RIGHT_TO_WRITE)
_FOLDER_RIGHTS = 0x7B7FE00
_LAST_OFFSET = 2**63 - 1
_ENTRY = struct.Struct("<QQIB3x")  # the next position, inode, length of the name, kind


@dataclass
class _Descriptor:
    node: Node | None = None
    stream: int = -1  # For one with no node: 0, 1 or 2, whatever its own number now is.
    rights: int = 0
    flags: int = 0
    position: int = 0
    is_root: bool = False


class FileSystemCalls(calls.System):
    """Its methods answer with an error number, or raise Refused with one."""

    # Set so that a unit of fuel buys about as much time here as it does inside the module.
    CALL_FUEL = 5_000
    ENTRY_FUEL = 1_000
    STDERR_KEPT = 65_536
    EPOCH = 946_684_800 * 10**9  # The year 2000: ZIP files, for one, cannot hold a time in 1970.

    def __init__(
        self, guest: calls.Guest, setup: Setup, input: bytes, limits: Limits, source: Source
    ) -> None:
        super().__init__(guest, b"" if setup.input_as else input, limits.output)
        self._setup, self._input = setup, input
        self._files = FileSystem(setup, input, source, limits.memory, guest.charge, self.EPOCH)
        self._open = self._descriptors = {fd: _Descriptor(stream=fd) for fd in range(3)}
        self._descriptors[3] = _Descriptor(self._files.root, is_root=True)
        self._files.hold(self._files.root)

    @classmethod
    def handler(cls, name: str) -> Callable[..., int]:
        if name.startswith("sock_"):
            return lambda system, fd, *_: errors.NOTSOCK if fd in system._open else errors.BADF
        return getattr(cls, name, lambda *_: errors.NOSYS)

    def output_files(self) -> dict[str, bytes]:
        return changed_files(self._files, self._output_limit - len(self.stdout))

    @property
    def has_drawn(self) -> bool:
        return self._draws > 0

    @property
    def holds_more(self) -> bool:
        """Say whether the run has read its input, or left files or descriptors unlike the first."""
        files, opened = self._files, {fd: each.stream for fd, each in self._descriptors.items()}
        is_as_opened = opened == {0: 0, 1: 1, 2: 2, 3: -1} and self._descriptors[3].is_root
        return self._position > 0 or files.has_read_input or files.is_used or not is_as_opened

    def args_sizes_get(self, count: int, size: int) -> int:
        return self._put_sizes(_texts(self._setup)[0], count, size)

    def args_get(self, pointers: int, text: int) -> int:
        return self._put_texts(_texts(self._setup)[0], pointers, text)

    def environ_sizes_get(self, count: int, size: int) -> int:
        return self._put_sizes(_texts(self._setup)[1], count, size)

    def environ_get(self, pointers: int, text: int) -> int:
        return self._put_texts(_texts(self._setup)[1], pointers, text)

    def fd_read(self, fd: int, buffers: int, count: int, result: int) -> int:
        found = self._descriptor(fd)
        if found.node is None:
            return super().fd_read(found.stream, buffers, count, result)
        size = self._read(found, buffers, count, found.position)
        found.position += size
        return self._put(result, "I", size)

    def fd_pread(self, fd: int, buffers: int, count: int, offset: int, result: int) -> int:
        return self._put(result, "I", self._read(self._descriptor(fd), buffers, count, offset))

    def fd_write(self, fd: int, buffers: int, count: int, result: int) -> int:
        found = self._descriptor(fd)
        if found.node is None:
            return super().fd_write(found.stream, buffers, count, result)
        offset = found.node.size if found.flags & _APPEND else found.position
        if size := self._write(found, buffers, count, offset):
            found.position = offset + size
        return self._put(result, "I", size)

    def fd_pwrite(self, fd: int, buffers: int, count: int, offset: int, result: int) -> int:
        return self._put(result, "I", self._write(self._descriptor(fd), buffers, count, offset))

    def fd_seek(self, fd: int, offset: int, whence: int, result: int) -> int:
        found = self._descriptor(fd)
        origins = 0, found.position, _file(found).size
        if whence >= len(origins):
            return errors.INVAL
        position = origins[whence] + offset - (offset >> 63 << 64)  # The offset is signed.
        if not 0 <= position <= _LAST_OFFSET:
            return errors.INVAL
        found.position = position
        return self._put(result, "Q", position)

    def fd_tell(self, fd: int, result: int) -> int:
        return self.fd_seek(fd, 0, 1, result)

    def fd_close(self, fd: int) -> int:
        if node := self._descriptor(fd).node:
            self._files.let_go(node)
        del self._descriptors[fd]
        return errors.SUCCESS

    def fd_renumber(self, fd: int, to: int) -> int:
        if self._descriptor(fd) is not self._descriptor(to):
            self.fd_close(to)
            self._descriptors[to] = self._descriptors.pop(fd)
        return errors.SUCCESS

    def fd_sync(self, fd: int) -> int:
        self._descriptor(fd)
        return errors.SUCCESS

    fd_datasync = fd_sync

    def fd_advise(self, fd: int, offset: int, size: int, advice: int) -> int:
        _file(self._descriptor(fd))
        return errors.SUCCESS

    def fd_allocate(self, fd: int, offset: int, size: int) -> int:
        file = _file(self._descriptor(fd), RIGHT_TO_WRITE)
        return self.fd_filestat_set_size(fd, max(file.size, offset + size))

    def fd_filestat_set_size(self, fd: int, size: int) -> int:
        self._changing().resize(_file(self._descriptor(fd), RIGHT_TO_WRITE), size)
        return errors.SUCCESS

    def fd_fdstat_get(self, fd: int, result: int) -> int:
        found = self._descriptor(fd)
        if found.node is None:
            return super().fd_fdstat_get(found.stream, result)
        is_folder = isinstance(found.node, Folder)
        rights = (_FOLDER_RIGHTS, _ALL_RIGHTS) if is_folder else (_FILE_RIGHTS | found.rights, 0)
        return self._put(result, "BxH4xQQ", found.node.kind, found.flags, *rights)

    def fd_fdstat_set_flags(self, fd: int, flags: int) -> int:
        self._descriptor(fd).flags = flags & 0x1F
        return errors.SUCCESS

    def fd_fdstat_set_rights(self, fd: int, rights: int, inherited: int) -> int:
        self._descriptor(fd)
        return errors.NOTSUP

    def fd_filestat_get(self, fd: int, result: int) -> int:
        node = self._descriptor(fd).node
        return self._put_status(node, result) if node else super().fd_filestat_get(fd, result)

    def fd_filestat_set_times(self, fd: int, accessed: int, modified: int, flags: int) -> int:
        node = self._descriptor(fd).node
        return self._set_times(node, accessed, modified, flags) if node else errors.BADF

    def fd_prestat_get(self, fd: int, result: int) -> int:
        is_root = self._descriptor(fd).is_root
        return self._put(result, "4xI", len(_ROOT)) if is_root else errors.BADF

    def fd_prestat_dir_name(self, fd: int, address: int, size: int) -> int:
        if not self._descriptor(fd).is_root:
            return errors.BADF
        return self._put(address, "s", _ROOT) if size else errors.NAMETOOLONG

    def fd_readdir(self, fd: int, address: int, size: int, after: int, result: int) -> int:
        data = bytearray()
        for position, name, inode, kind in self._files.listing(self._folder(fd), after):
            data += _ENTRY.pack(position, inode, len(name.encode()), kind) + name.encode()
            if len(data) >= size:
                break
        self._guest.write(address, bytes(data[:size]))
        return self._put(result, "I", min(len(data), size))

    def path_open(
        self,
        fd: int,
        lookup: int,
        path: int,
        size: int,
        how: int,
        rights: int,
        inherited: int,
        flags: int,
        result: int,
    ) -> int:
        if how & _CREATE and how & _ONLY_FOLDER:
            return errors.INVAL
        is_new = how & _CREATE and how & _EXCLUSIVE
        place = self._find(fd, path, size, 0 if is_new else lookup, through_slash=not is_new)
        if len(self._descriptors) >= MAX_DESCRIPTORS:
            return errors.MFILE
        is_made = is_new or (how & _CREATE and not place.node)
        node = self._changing().make_file(place) if is_made else place.existing()
        if isinstance(node, Link):
            return errors.LOOP
        if isinstance(node, File):
            if how & _ONLY_FOLDER:
                return errors.NOTDIR
            if how & _TRUNCATE:
                self._changing().resize(node, 0)
        elif how & (_CREATE | _TRUNCATE) or rights & RIGHT_TO_WRITE:
            return errors.ISDIR
        opened = next(n for n in range(MAX_DESCRIPTORS) if n not in self._descriptors)
        rights &= RIGHT_TO_READ | RIGHT_TO_WRITE
        self._descriptors[opened] = _Descriptor(node, rights=rights, flags=flags & 0x1F)
        self._files.hold(node)
        return self._put(result, "I", opened)

    def path_filestat_get(self, fd: int, lookup: int, path: int, size: int, result: int) -> int:
        return self._put_status(self._existing(fd, path, size, lookup), result)

    def path_filestat_set_times(
        self, fd: int, lookup: int, path: int, size: int, accessed: int, modified: int, flags: int
    ) -> int:
        return self._set_times(self._existing(fd, path, size, lookup), accessed, modified, flags)

    def path_create_directory(self, fd: int, path: int, size: int) -> int:
        self._changing().make_folder(self._find(fd, path, size))
        return errors.SUCCESS

    def path_remove_directory(self, fd: int, path: int, size: int) -> int:
        self._changing().remove_folder(self._find(fd, path, size))
        return errors.SUCCESS

    def path_unlink_file(self, fd: int, path: int, size: int) -> int:
        self._changing().remove_file(self._find(fd, path, size))
        return errors.SUCCESS

    def path_rename(self, fd: int, path: int, size: int, to: int, new: int, new_size: int) -> int:
        self._changing().rename(self._find(fd, path, size), self._find(to, new, new_size))
        return errors.SUCCESS

    def path_link(
        self, fd: int, lookup: int, path: int, size: int, to: int, new: int, new_size: int
    ) -> int:
        if lookup & _FOLLOW:  # As in wasmtime, whose answer programs have come to expect.
            return errors.INVAL
        node = self._existing(fd, path, size, lookup)
        self._changing().add_name(self._find(to, new, new_size), node)
        return errors.SUCCESS

    def path_symlink(self, target: int, target_size: int, fd: int, path: int, size: int) -> int:
        self._changing().make_link(self._find(fd, path, size), self._text(target, target_size))
        return errors.SUCCESS

    def path_readlink(
        self, fd: int, path: int, size: int, address: int, room: int, result: int
    ) -> int:
        if not isinstance(node := self._existing(fd, path, size, 0), Link):
            return errors.INVAL
        self._guest.write(address, target := node.target.encode()[:room])
        return self._put(result, "I", len(target))

    @cached_property
    def _seed(self) -> bytes:
        return b"bondwork random 2\n" + self._setup.hash + sha256(self._input).digest()

    def _changing(self) -> FileSystem:
        self._files.now = self._time_of_day()
        return self._files

    def _descriptor(self, fd: int) -> _Descriptor:
        if fd not in self._descriptors:
            raise Refused(errors.BADF)
        return self._descriptors[fd]

    def _folder(self, fd: int) -> Folder:
        if not isinstance(node := self._descriptor(fd).node, Folder):
            raise Refused(errors.NOTDIR)
        return node

    def _text(self, address: int, size: int) -> str:
        if size > paths.MAX_PATH:
            raise Refused(errors.NAMETOOLONG)
        try:
            text = str(self._guest.view(address, size), "utf-8")
        except UnicodeDecodeError:
            raise Refused(errors.ILSEQ) from None
        if "\0" in text:
            raise Refused(errors.INVAL)
        return text

    def _find(
        self, fd: int, address: int, size: int, lookup: int = 0, through_slash: bool = False
    ) -> Place:
        folder, path = self._folder(fd), self._text(address, size)
        follow = bool(lookup & _FOLLOW) or (through_slash and path.endswith("/"))
        return self._files.find(folder, path, follow)

    def _existing(self, fd: int, address: int, size: int, lookup: int) -> Node:
        return self._find(fd, address, size, lookup, through_slash=True).existing()

    def _read(self, found: _Descriptor, buffers: int, count: int, offset: int) -> int:
        file, done = _file(found, RIGHT_TO_READ), 0
        for view in self._views(buffers, count):
            if size := min(len(view), max(file.size - offset - done, 0)):
                self._guest.charge(BYTE_FUEL * size)
                self._files.read_into(file, offset + done, view[:size])
                done += size
        return done

    def _write(self, found: _Descriptor, buffers: int, count: int, offset: int) -> int:
        file, views = _file(found, RIGHT_TO_WRITE), self._views(buffers, count)
        self._changing().write(file, offset, views)
        return sum(map(len, views))

    def _views(self, buffers: int, count: int) -> list[memoryview]:
        if count > MAX_ENTRIES:
            raise Refused(errors.INVAL)
        views = [self._guest.view(*part) for part in self._buffers(buffers, count) if part[1]]
        if sum(map(len, views)) >= 2**32:
            raise Refused(errors.INVAL)
        return views

    def _put_status(self, node: Node, result: int) -> int:
        times = node.accessed, node.modified, node.changed
        return self._put(result, "QQB7x5Q", 1, node.inode, node.kind, node.names, node.size, *times)

    def _set_times(self, node: Node, accessed: int, modified: int, flags: int) -> int:
        """For each time, two bits of `flags` say whether to keep it, set it, or make it now."""
        now, first, second = self._time_of_day(), flags & 3, flags >> 2 & 3
        if 3 in (first, second):
            return errors.INVAL
        node.accessed = (node.accessed, accessed, now)[first]
        node.modified = (node.modified, modified, now)[second]
        node.changed = now
        return errors.SUCCESS

    def _put_sizes(self, texts: "_Texts", count: int, size: int) -> int:
        self._put(count, "I", len(texts.starts))
        return self._put(size, "I", len(texts.joined))

    def _put_texts(self, texts: "_Texts", pointers: int, address: int) -> int:
        self._guest.charge(TEXT_FUEL * len(texts.starts) + BYTE_FUEL * len(texts.joined))
        if not texts.starts:
            return errors.SUCCESS
        self._guest.write(address, texts.joined)
        return self._put(pointers, f"{len(texts.starts)}I", *(address + n for n in texts.starts))


class _Texts:
    def __init__(self, texts: list[str]) -> None:
        ended = [text.encode() + b"\0" for text in texts]
        self.joined = b"".join(ended)
        self.starts = list(accumulate(map(len, ended), initial=0))[:-1]


@lru_cache(maxsize=8)
def _texts(setup: Setup) -> tuple[_Texts, _Texts]:
    variables = [f"{name}={value}" for name, value in setup.env.items()]
    return _Texts([setup.name, *setup.args]), _Texts(variables)


def _file(found: _Descriptor, right: int = 0) -> File:
    if found.node is None:
        raise Refused(errors.SPIPE)
    if not isinstance(found.node, File) or right & ~found.rights:
        raise Refused(errors.BADF)
    return found.node
