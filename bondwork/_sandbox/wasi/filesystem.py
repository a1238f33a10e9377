"""The file system of one run lies in memory, stays within a quota, and is paid for in fuel.

It behaves as POSIX does, except that no path may lead out of the folder that it starts from.
A method that raises Refused has changed nothing.
"""

import weakref
from bisect import bisect_right
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

from bondwork._base.forks import cached_property
from bondwork._sandbox.wasi import errors
from bondwork._sandbox.wasi.errors import Refused
from bondwork._sandbox.wasi.given_files import Given, tree_of
from bondwork._sandbox.wasi.nodes import FOLDER, File, Folder, Link, Node, kind_of
from bondwork._work import paths
from bondwork._work.blobs import Blob
from bondwork._work.spec import Setup

NAME_BYTES = 1024  # What each name that a run makes takes of the quota.
MAX_LINKS_FOLLOWED = 32

PATH_FUEL = 10_000
STEP_FUEL = 1_000  # For each name in a path, and each entry of a listing.
INDEX_FUEL = 50  # For each entry of a folder, when it is listed after a change.

N = TypeVar("N", bound=Node)


class Source(Protocol):
    def read_into(self, blob: Blob, offset: int, view: memoryview) -> None: ...


class Place(NamedTuple):
    """A place is where a path leads."""

    folder: Folder
    name: str  # Empty if the path ends in "." or "..", which no call can make or remove.
    node: Node | None
    wants_folder: bool  # The path ends in a slash.

    def existing(self) -> Node:
        if self.node is None:
            raise Refused(errors.NOENT)
        if self.wants_folder and not isinstance(self.node, Folder):
            raise Refused(errors.NOTDIR)
        return self.node


class FileSystem:
    """`now` is the time that changes are stamped with. Given files have its first value."""

    def __init__(
        self,
        setup: Setup,
        input: bytes,
        source: Source,
        quota: int,
        charge: Callable[[int], None],
        now: int,
    ) -> None:
        self.setup, self.free, self._quota = setup, quota, quota
        self.now = self._start = now
        self.is_changed = self.has_read_input = False
        self._input, self._source, self._charge = input, source, charge
        tree, self._next = tree_of(setup)
        self._first_made = self._next
        self.root = Folder(tree.inode, now, tree)
        self.root.names = 1

    def find(self, start: Folder, path: str, follow: bool = False) -> Place:
        """`follow` says whether a link at the path's end is followed; those before always are."""
        self._charge(PATH_FUEL)
        trail, links = [start], 0
        ahead = self._steps(path)
        wants_folder = path.endswith("/")
        while ahead:
            name = ahead.pop()
            if name == "..":
                trail.pop()
                if not trail:
                    raise Refused(errors.NOTCAPABLE)
            elif name != ".":
                node = self.child(trail[-1], name)
                if isinstance(node, Link) and (ahead or follow):
                    if (links := links + 1) > MAX_LINKS_FOLLOWED:
                        raise Refused(errors.LOOP)
                    wants_folder |= not ahead and node.target.endswith("/")
                    ahead += self._steps(node.target)
                elif not ahead:
                    return Place(trail[-1], name, node, wants_folder)
                elif isinstance(node, Folder):
                    trail.append(node)
                else:
                    raise Refused(errors.NOTDIR if node else errors.NOENT)
        return Place(trail[-1], "", trail[-1], True)

    def child(self, folder: Folder, name: str) -> Node | None:
        position, node = folder.entries.get(name, (0, None))
        if isinstance(node, Given):  # Only what a run looks at is set up for it.
            if node.entries is None:
                node = File(node.inode, self._start, node.blob or self.input_blob)
            else:
                node = Folder(node.inode, self._start, node)
                node.parent = weakref.ref(folder)
            node.names = 1
            folder.entries[name] = position, node
        return node

    @cached_property
    def input_blob(self) -> Blob:
        return Blob.of(self._input)

    @property
    def is_used(self) -> bool:
        """Say whether anything is left that the run has made or written."""
        return self.free < self._quota

    def make_file(self, place: Place) -> File:
        return self._add(place, File(self._next, self.now))

    def make_folder(self, place: Place) -> None:
        self._add(place, Folder(self._next, self.now))

    def make_link(self, place: Place, target: str) -> None:
        self._steps(target)
        self._add(place, Link(self._next, self.now, target))

    def add_name(self, place: Place, node: Node) -> None:
        if isinstance(node, Folder):
            raise Refused(errors.PERM)
        self._add(place, node)

    def remove_file(self, place: Place) -> None:
        if isinstance(place.existing(), Folder):
            raise Refused(errors.ISDIR)
        self._remove(place)

    def remove_folder(self, place: Place) -> None:
        _require_empty_folder(place.existing())
        if not place.name:
            raise Refused(errors.INVAL)
        self._remove(place)

    def rename(self, old: Place, new: Place) -> None:
        node = old.existing()
        if not (old.name and new.name):
            raise Refused(errors.BUSY)
        if new.wants_folder and not isinstance(node, Folder):
            raise Refused(errors.NOTDIR)
        if new.node is node:
            return
        if isinstance(node, Folder):
            if node in self._lineage(new.folder):
                raise Refused(errors.INVAL)
            if new.node:
                _require_empty_folder(new.node)
        elif isinstance(new.node, Folder):
            raise Refused(errors.ISDIR)
        _require_usable(new)
        if self.free + self._cost_of_name(old) + self._cost_of_name(new) < NAME_BYTES:
            raise Refused(errors.NOSPC)
        self.hold(node)
        if new.node:
            self._remove(new)
        self._remove(old)
        self._enter(new, node)
        self.let_go(node)

    def listing(self, folder: Folder, after: int) -> Iterator[tuple[int, str, int, int]]:
        """Yield the position, name, inode and kind of each entry beyond the position `after`."""
        parent = (folder.parent and folder.parent()) or folder
        dots = (1, ".", folder.inode, FOLDER), (2, "..", parent.inode, FOLDER)
        yield from dots[after:]
        entries = folder.entries
        if folder.listing is None:
            self._charge(INDEX_FUEL * len(entries))
            folder.listing = list(entries)
        names = folder.listing
        for index in range(bisect_right(names, after, key=lambda n: entries[n][0]), len(names)):
            self._charge(STEP_FUEL)
            position, node = entries[names[index]]
            yield position, names[index], node.inode, kind_of(node)

    def read_into(self, file: File, offset: int, view: memoryview) -> None:
        """Fill `view`, which must not reach beyond the file's end."""
        if file.blob is None:
            view[:] = memoryview(file.data)[offset : offset + len(view)]
        elif self.setup.input_as and file.blob == self.input_blob:
            self.has_read_input = True
            view[:] = memoryview(self._input)[offset : offset + len(view)]
        else:
            self._source.read_into(file.blob, offset, view)

    def write(self, file: File, offset: int, parts: list[memoryview]) -> None:
        if total := sum(map(len, parts)):
            self.resize(file, max(file.size, offset + total))
            self._charge(total)
            with memoryview(file.data) as data:
                for part in parts:
                    data[offset : offset + len(part)] = part
                    offset += len(part)

    def resize(self, file: File, size: int) -> None:
        """A given file is copied now, and from now on counts against the quota."""
        growth = size - len(file.data)
        if growth > self.free:
            raise Refused(errors.NOSPC)
        self._charge(max(growth, 0))
        if file.blob:
            file.data = bytearray(size)
            self.read_into(file, 0, memoryview(file.data)[: file.blob.size])
            file.blob = None
        elif growth > 0:
            file.data += bytes(growth)
        else:
            del file.data[size:]
        self.free -= growth
        self._touch(file)

    def hold(self, node: Node) -> None:
        """Keep a file's data, and its share of the quota, even if its last name goes."""
        node.descriptors += 1

    def let_go(self, node: Node) -> None:
        node.descriptors -= 1
        self._free_if_unused(node)

    def _steps(self, path: str) -> list[str]:
        """Return the names in a path, the last first."""
        size = len(path.encode())
        if size > paths.MAX_PATH:
            raise Refused(errors.NAMETOOLONG)
        self._charge(STEP_FUEL * (1 + path.count("/")))
        if not path:
            raise Refused(errors.NOENT)
        if path.startswith("/"):
            raise Refused(errors.NOTCAPABLE)
        return [name for name in reversed(path.split("/")) if name]

    def _lineage(self, folder: Folder | None) -> Iterator[Folder]:
        while folder:
            self._charge(STEP_FUEL)
            yield folder
            folder = folder.parent() if folder.parent else None

    def _add(self, place: Place, node: N) -> N:
        if place.node:
            raise Refused(errors.EXIST)
        if place.wants_folder and not isinstance(node, Folder):
            raise Refused(errors.NOENT)
        _require_usable(place)
        if self.free < NAME_BYTES:
            raise Refused(errors.NOSPC)
        self._enter(place, node)
        return node

    def _enter(self, place: Place, node: Node) -> None:
        self.free -= NAME_BYTES
        place.folder.entries[place.name] = self._next, node
        place.folder.listing = None
        self._next += 1
        node.names += 1
        if isinstance(node, Folder):
            node.parent = weakref.ref(place.folder)
        self._touch(place.folder)

    def _remove(self, place: Place) -> None:
        assert place.node
        self.free += self._cost_of_name(place)
        del place.folder.entries[place.name]
        place.folder.listing = None
        place.node.names -= 1
        if isinstance(place.node, Folder):
            place.node.parent = None
        self._free_if_unused(place.node)
        self._touch(place.folder)

    def _cost_of_name(self, place: Place) -> int:
        is_made = place.node and place.folder.entries[place.name][0] >= self._first_made
        return NAME_BYTES if is_made else 0

    def _free_if_unused(self, node: Node) -> None:
        if isinstance(node, File) and not node.names and not node.descriptors:
            self.free += len(node.data)
            node.data = bytearray()

    def _touch(self, node: Node) -> None:
        node.modified = node.changed = self.now
        self.is_changed = True


def _require_empty_folder(node: Node) -> None:
    if not isinstance(node, Folder):
        raise Refused(errors.NOTDIR)
    if node.entries:
        raise Refused(errors.NOTEMPTY)


def _require_usable(place: Place) -> None:
    """A run can make only the names that an output may hold, and none in a removed folder."""
    if not place.folder.names:
        raise Refused(errors.NOENT)
    if not paths.is_name(place.name):
        too_long = len(place.name.encode()) > paths.MAX_NAME
        raise Refused(errors.NAMETOOLONG if too_long else errors.ILSEQ)
