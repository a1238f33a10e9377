"""The changes that turn a third party's build of CPython into a command for the sandbox."""

from bondwork._sandbox.wasm import binary
from bondwork._sandbox.wasm.binary import Reader, Section, number, sized, vector

_WASI = b"wasi_snapshot_preview1"
_FUNCTION, _MEMORY = 0, 2
# It has the type of the build's own `host.call`, which nothing here uses, and then gives EBADF.
_STAND_IN = b"fd_read"


def add_start(sections: dict[Section, bytes], instructions: bytes) -> None:
    """Make a new function the module's `_start`, and export only that and the memory."""
    types, imported, defined = (
        Reader(sections[kind]).number() for kind in (Section.TYPE, Section.IMPORT, Section.FUNCTION)
    )
    for kind, item in (
        (Section.TYPE, b"\x60\0\0"),
        (Section.FUNCTION, number(types)),
        (Section.CODE, sized(b"\0" + instructions + b"\x0b")),
    ):
        sections[kind] = binary.extended(sections[kind], [item])
    exports = (b"_start", _FUNCTION, imported + defined), (b"memory", _MEMORY, 0)
    sections[Section.EXPORT] = vector(
        [sized(name) + bytes([kind]) + number(index) for name, kind, index in exports]
    )


def scientific(original: bytes) -> bytes:
    sections = binary.split(original)
    make_command(sections)
    return binary.join(sections)


def make_command(sections: dict[Section, bytes]) -> None:
    """The scientific build exports `run` in place of `_start`, and imports a call of its own."""
    imports = Reader(sections[Section.IMPORT]).vector(
        lambda entry: (entry.sized(), entry.sized(), entry.byte(), entry.number())
    )
    exports = Reader(sections[Section.EXPORT]).vector(
        lambda entry: (entry.sized(), entry.byte(), entry.number())
    )
    # Replacing the import with another keeps every function's number.
    sections[Section.IMPORT] = vector(
        [
            sized(_WASI) + sized(name if module == _WASI else _STAND_IN) + b"\0" + number(signature)
            for module, name, _, signature in imports
        ]
    )
    run = next(index for name, _, index in exports if name == b"run")
    leave = [name for _, name, _, _ in imports].index(b"proc_exit")
    add_start(sections, b"\x10" + number(run) + b"\x10" + number(leave))  # proc_exit(run())


def constant(value: int) -> bytes:
    return b"\x41" + number(value)
