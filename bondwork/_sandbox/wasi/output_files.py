"""A run's output files are those outside the scratch folder that are not as they were given."""

from collections.abc import Iterator
from functools import cache

from bondwork._sandbox.wasi.calls import Stop
from bondwork._sandbox.wasi.filesystem import FileSystem
from bondwork._sandbox.wasi.given_files import Given
from bondwork._sandbox.wasi.nodes import File, Folder
from bondwork._work import paths, spec
from bondwork._work.blobs import Blob


def changed_files(system: FileSystem, room: int) -> dict[str, bytes]:
    """Raise Stop if they take more than `room` bytes of the output limit."""
    if not system.is_changed:
        return {}
    setup = system.setup
    found: dict[str, bytes] = {}
    blob_of = cache(lambda file: file.blob or Blob.of(file.data))
    for path, file in _files(system):
        given = system.input_blob if path == setup.input_as else setup.files.get(path)
        if given and given.size == file.size and given == blob_of(file):
            continue
        if len(path.encode()) > paths.MAX_PATH:
            raise _too_large(f"a file's path has more than {paths.MAX_PATH:,} bytes")
        if len(found) == spec.MAX_OUTPUT_FILES:
            raise _too_large(f"it left more than {spec.MAX_OUTPUT_FILES:,} files outside /tmp")
        if (room := room - spec.output_file_size(path, file.size)) < 0:
            raise _too_large(f"with its file {path} it is over the output limit")
        data = bytearray(file.size)
        system.read_into(file, 0, memoryview(data))
        found[path] = bytes(data)
    return found


def _files(system: FileSystem) -> Iterator[tuple[str, File]]:
    """Yield each file outside the scratch folder, but for given ones that the run never neared."""
    waiting = [("", system.root)]
    while waiting:
        prefix, folder = waiting.pop()
        is_in_place = folder.given is not None and folder.given.path == prefix[:-1]
        for name, (_, entry) in list(folder.entries.items()):
            if is_in_place and isinstance(entry, Given):
                continue
            node, path = system.child(folder, name), prefix + name
            if isinstance(node, File):
                yield path, node
            elif isinstance(node, Folder) and path != paths.SCRATCH:
                # Cut where it is too long already, or deep folders would take quadratic time.
                waiting.append((path[: paths.MAX_PATH] + "/", node))


def _too_large(reason: str) -> Stop:
    return Stop(spec.OUTPUT_TOO_LARGE, reason)
