"""The WASI calls of version 2, made from Python in place of a module."""

import struct

from bondwork._sandbox.wasi.calls import Stop
from bondwork._sandbox.wasi.errors import Refused
from bondwork._sandbox.wasi.file_calls import FileSystemCalls
from bondwork._work.spec import Limits

ROOT = 3
CREATE, ONLY_FOLDER, EXCLUSIVE, TRUNCATE = 1, 2, 4, 8
_RESULT, _BUFFERS, _DATA, _TEXTS = 0, 64, 10_000, 100


class Calls:
    """A method raises Refused for an error number. `fuel` is what the calls have cost."""

    def __init__(self, setup, contents, input=b"", limits=Limits()):  # noqa: B008
        self.memory, self.fuel, self.most_fuel = memoryview(bytearray(200_000)), 0, limits.fuel
        self.system = FileSystemCalls(self, setup, input, limits, contents)

    def view(self, address, size):
        assert address + size <= len(self.memory)
        return self.memory[address : address + size]

    def write(self, address, data):
        self.view(address, len(data))[:] = data

    def charge(self, fuel):
        self.fuel += fuel
        if self.fuel > self.most_fuel:
            raise Stop("out-of-fuel")

    def __call__(self, name, *arguments):
        """Text or bytes among the arguments become an address and a size."""
        flat, free = [], _TEXTS
        for argument in arguments:
            if isinstance(argument, int):
                flat.append(argument % 2**64)
            else:
                self.write(free, text := argument.encode(errors="surrogateescape"))
                flat += free, len(text)
                free += len(text)
        if errno := FileSystemCalls.handler(name)(self.system, *flat):
            raise Refused(errno)

    def result(self, layout="I"):
        return struct.unpack_from("<" + layout, self.memory, _RESULT)

    def open(self, path, how=0, rights=66, append=False, at=ROOT):
        self("path_open", at, 1, path, how, rights, 0, int(append), _RESULT)
        return self.result()[0]

    def get(self, fd, size, offset=None):
        self._transfer("read", fd, size, offset)
        return bytes(self.view(_DATA, self.result()[0]))

    def put(self, fd, data, offset=None):
        self.write(_DATA, data)
        self._transfer("write", fd, len(data), offset)

    def save(self, path, data):
        self.put(fd := self.open(path, CREATE | TRUNCATE), data)
        self("fd_close", fd)

    def seek(self, fd, offset, whence):
        self("fd_seek", fd, offset, whence, _RESULT)
        return self.result("Q")[0]

    def status(self, path, follow=True):
        """The inode, kind, number of names, size and time of the last change of contents."""
        self("path_filestat_get", ROOT, int(follow), path, _RESULT)
        return self.result("8xQB7xQQ8xQ")

    def page(self, fd, after, size):
        """The position and the name of each entry that fits whole."""
        self("fd_readdir", fd, _DATA, size, after, _RESULT)
        data = bytes(self.view(_DATA, self.result()[0]))
        while len(data) >= 24 and len(data) >= (end := 24 + int.from_bytes(data[16:20], "little")):
            yield int.from_bytes(data[:8], "little"), data[24:end].decode()
            data = data[end:]

    def names(self, path):
        fd, found, after = self.open(path, ONLY_FOLDER, rights=0), [], 0
        while page := list(self.page(fd, after, 70)):
            found += [name for _, name in page]
            after = page[-1][0]
        self("fd_close", fd)
        assert found[:2] == [".", ".."]
        return found[2:]

    def _transfer(self, verb, fd, size, offset):
        half = size // 2
        self.write(_BUFFERS, struct.pack("<4I", _DATA, half, _DATA + half, size - half))
        if offset is None:
            self(f"fd_{verb}", fd, _BUFFERS, 2, _RESULT)
        else:
            self(f"fd_p{verb}", fd, _BUFFERS, 2, offset, _RESULT)
