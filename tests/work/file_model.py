"""A plain model of the file system: one dictionary of paths. It has no symbolic links."""

from dataclasses import dataclass

from bondwork._sandbox.wasi import errors
from bondwork._sandbox.wasi.errors import Refused
from tests.work.calls import CREATE, EXCLUSIVE, TRUNCATE

FOLDER = "a folder"


@dataclass(eq=False)
class File:
    data: bytes = b""
    is_own: bool = True  # A given file takes none of the quota until it is changed.


@dataclass
class Open:
    file: File
    append: bool
    position: int = 0


def refuse(condition, errno):
    if condition:
        raise Refused(errno)


class Model:
    def __init__(self, given, quota):
        self.given, self.quota = given, quota
        self.paths, self.open_files, self.made = {"": FOLDER}, {}, set()
        for path in sorted([*given, "tmp"]):
            for end in [n for n, char in enumerate(path) if char == "/"]:
                self.paths[path[:end]] = FOLDER
            self.paths[path] = FOLDER if given.get(path) is None else File(given[path], False)

    def free(self):
        files = {*self.paths.values(), *(each.file for each in self.open_files.values())} - {FOLDER}
        return self.quota - 1024 * len(self.made) - sum(len(f.data) for f in files if f.is_own)

    def output_files(self):
        return {
            path: file.data
            for path, file in self.paths.items()
            if file != FOLDER and not path.startswith("tmp/") and file.data != self.given.get(path)
        }

    def look(self, path):
        parent = path.rpartition("/")[0]
        refuse(parent and self.existing(parent) != FOLDER, errors.NOTDIR)
        return self.paths.get(path)

    def existing(self, path):
        refuse(self.look(path) is None, errors.NOENT)
        return self.paths[path]

    def names(self, path):
        refuse(self.existing(path) != FOLDER, errors.NOTDIR)
        return [p.rpartition("/")[2] for p in self.paths if p and p.rpartition("/")[0] == path]

    def add(self, path, node):
        refuse(self.look(path), errors.EXIST)
        refuse(self.free() < 1024, errors.NOSPC)
        self.paths[path] = node
        self.made.add(path)

    def drop(self, path):
        self.made.discard(path)
        return self.paths.pop(path, None)

    def fill(self, file, size, offset=0, data=b""):
        refuse(size - (len(file.data) if file.is_own else 0) > self.free(), errors.NOSPC)
        old = file.data[:size].ljust(size, b"\0")
        file.data, file.is_own = old[:offset] + data + old[offset + len(data) :], True

    def descriptor(self, fd):
        refuse(fd not in self.open_files, errors.BADF)
        return self.open_files[fd]

    def open(self, path, how, append):
        if how & CREATE and (how & EXCLUSIVE or not self.look(path)):
            self.add(path, File())
        refuse((file := self.existing(path)) == FOLDER, errors.ISDIR)
        if how & TRUNCATE:
            self.fill(file, 0)
        fd = min(set(range(4, 1024)) - set(self.open_files))
        self.open_files[fd] = Open(file, append)
        return fd

    def close(self, fd):
        self.descriptor(fd)
        del self.open_files[fd]

    def get(self, fd, size, offset):
        found = self.descriptor(fd)
        data = found.file.data[found.position if offset is None else offset :][:size]
        found.position += len(data) if offset is None else 0
        return data

    def put(self, fd, data, offset):
        found = self.descriptor(fd)
        size = len(found.file.data)
        start = offset if offset is not None else size if found.append else found.position
        if data:
            self.fill(found.file, max(size, start + len(data)), start, data)
            found.position = start + len(data) if offset is None else found.position

    def seek(self, fd, offset, whence):
        found = self.descriptor(fd)
        position = offset + (0, found.position, len(found.file.data))[whence]
        refuse(position < 0, errors.INVAL)
        found.position = position
        return position

    def resize(self, fd, size):
        self.fill(self.descriptor(fd).file, size)

    def size_and_names(self, path):
        node = self.existing(path)
        return (0, 1) if node == FOLDER else (len(node.data), list(self.paths.values()).count(node))

    def make_folder(self, path):
        self.add(path, FOLDER)

    def remove_folder(self, path):
        refuse(self.names(path), errors.NOTEMPTY)
        self.drop(path)

    def remove_file(self, path):
        refuse(self.existing(path) == FOLDER, errors.ISDIR)
        self.drop(path)

    def link(self, old, new):
        node = self.existing(old)
        self.look(new)
        refuse(node == FOLDER, errors.PERM)
        self.add(new, node)

    def rename(self, old, new):
        self.look(old)
        target, node = self.look(new), self.existing(old)
        if old == new or (node != FOLDER and node is target):
            return
        if node == FOLDER:
            refuse(new.startswith(old + "/"), errors.INVAL)
            refuse(target and self.names(new), errors.NOTEMPTY)
        else:
            refuse(target == FOLDER, errors.ISDIR)
        refuse(self.free() < 1024 and not {old, new} & self.made, errors.NOSPC)
        self.drop(new)
        for path in [path for path in self.paths if (path + "/").startswith(old + "/")]:
            moved = new + path[len(old) :]
            if path in self.made or path == old:
                self.made.add(moved)
            self.paths[moved] = self.drop(path)
