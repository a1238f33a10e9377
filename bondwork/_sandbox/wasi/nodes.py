"""A node is a file, a folder or a symbolic link of one run."""

import weakref

from bondwork._sandbox.wasi.given_files import Given
from bondwork._work.blobs import Blob

FOLDER, FILE, LINK = 3, 4, 7  # WASI's numbers for them.


class Node:
    kind: int

    def __init__(self, inode: int, time: int) -> None:
        self.inode = inode
        self.accessed = self.modified = self.changed = time
        self.names = 0
        self.descriptors = 0

    @property
    def size(self) -> int:
        return 0


class File(Node):
    kind = FILE

    def __init__(self, inode: int, time: int, blob: Blob | None = None) -> None:
        super().__init__(inode, time)
        self.blob = blob  # What a given file holds, until its first change moves that to `data`.
        self.data = bytearray()

    @property
    def size(self) -> int:
        return self.blob.size if self.blob else len(self.data)


class Folder(Node):
    kind = FOLDER

    def __init__(self, inode: int, time: int, given: Given | None = None) -> None:
        super().__init__(inode, time)
        self.given = given
        # Each name has a position that never changes, so that a listing can be taken up again.
        self.entries: dict[str, tuple[int, Node | Given]] = {}
        if given and given.entries:
            self.entries.update(given.entries)
        self.listing: list[str] | None = None
        # Weak, so that a run's files are freed when it ends and not at some later collection.
        self.parent: weakref.ref[Folder] | None = None


class Link(Node):
    kind = LINK

    def __init__(self, inode: int, time: int, target: str) -> None:
        super().__init__(inode, time)
        self.target = target

    @property
    def size(self) -> int:
        return len(self.target.encode())


def kind_of(node: Node | Given) -> int:
    if isinstance(node, Node):
        return node.kind
    return FILE if node.entries is None else FOLDER
