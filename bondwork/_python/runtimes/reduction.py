"""Makes the runtime `python` by taking the packages out of the scientific build.

What is left is the interpreter and the standard library, which compile ten times as fast. The
numbers here are those of the one build that is pinned, whose name section shows what they are.
"""

import struct
import zipfile
from io import BytesIO

from bondwork._python.runtimes.sections import constant, make_command
from bondwork._sandbox.wasm import binary
from bondwork._sandbox.wasm.binary import Reader, Reader2, Section, number, sized, vector

# The linker laid out the functions library by library.
_KEPT = (
    range(5_249),  # The imports, the entry point and the interpreter.
    range(5_512, 8_433),  # The standard library's modules.
    range(84_540, 84_582),  # zlib.
    range(85_806, 89_103),  # bzip2, xz, SQLite, the hashes, Expat and the C library.
)
_TRAP = 44  # This function only traps.
_DEALLOC = 2_171  # This is `_Py_Dealloc`.
_CALL, _UNREACHABLE = 0x10, b"\0"
_PATCHES = {
    # The packages' modules come last in each of the two tables of built-in modules, from here on.
    28_063_808: bytes(8),
    28_173_344: bytes(8),
    # CPython's soft and hard limits on its C stack allow 128 KiB, and so about 200 calls under
    # `functools.cache`. These allow 1.5 MiB, for which the sandbox's counted stack has room.
    26_334_068: struct.pack("<II", 0xE84000, 0xE82000),
}
_PACKAGES = """
PIL attr attrs bs4 charset_normalizer cloudpickle contourpy cycler dateutil defusedxml
et_xmlfile fontTools formulaic host html5lib interface_meta isympy jinja2 joblib kiwisolver lxml
markupsafe matplotlib more_itertools mpl_toolkits mpmath narwhals networkx numpy openpyxl packaging
pandas patsy pylab pyparsing pypdf regex reportlab reportlab_mods reportlab_settings scipy seaborn
six sklearn soupsieve statsmodels sympy tabulate threadpoolctl tlz tomli_w toolz tqdm
typing_extensions webencodings wrapt xlrd xlsxwriter xmltodict yaml"""


def module(original: bytes) -> bytes:
    sections = binary.split(original)
    imported = Reader(sections[Section.IMPORT]).number()
    kept = [index for indices in _KEPT for index in indices]
    moved = {old: new for new, old in enumerate(kept)}
    defined = [index - imported for index in kept[imported:]]

    types = Reader(sections[Section.FUNCTION]).vector(Reader.number)
    sections[Section.FUNCTION] = vector([number(types[index]) for index in defined])
    bodies = Reader(sections[Section.CODE]).vector(Reader.sized)
    bodies[_DEALLOC - imported] = _taking_stack(bodies[_DEALLOC - imported])
    sections[Section.CODE] = vector([sized(_renumbered(bodies[index], moved)) for index in defined])

    # Memory holds places in the table, so every entry keeps its place.
    elements = Reader(sections[Section.ELEMENT])
    elements.at = elements.data.index(b"\x0b") + 1
    head = elements.data[: elements.at]
    entries = [number(moved.get(index, _TRAP)) for index in elements.vector(Reader.number)]
    sections[Section.ELEMENT] = head + vector(entries)

    segments = [b"\0" + constant(at) + b"\x0b" + sized(data) for at, data in _PATCHES.items()]
    sections[Section.DATA] = binary.extended(sections[Section.DATA], segments)
    make_command(sections)
    return binary.join(sections)


def library(original: bytes) -> bytes:
    """Nothing in the new archive is compressed, since builds of zlib differ in what they write."""
    dropped, written = set(_PACKAGES.split()), BytesIO()
    with zipfile.ZipFile(BytesIO(original)) as source, zipfile.ZipFile(written, "w") as archive:
        for name in source.namelist():
            top = name.partition("/")[0].removesuffix(".pyc")
            if top not in dropped and not top.endswith(".dist-info"):
                entry = zipfile.ZipInfo(name)
                entry.create_system, entry.external_attr = 3, 0o100644 << 16
                archive.writestr(entry, source.read(name))
    return written.getvalue()


def _renumbered(body: bytes, moved: dict[int, int]) -> bytes:
    """A call of a function that is left out becomes a trap. Only the start-up code has any."""
    parts: list[bytes] = []
    done = 0
    for opcode, start, end in _past_locals(body).notable_instructions():
        if opcode == _CALL:
            target = moved.get(Reader(body[start + 1 : end]).number())
            call = _UNREACHABLE if target is None else bytes([_CALL]) + number(target)
            parts += body[done:start], call
            done = end
    return b"".join((*parts, body[done:]))


def _taking_stack(body: bytes) -> bytes:
    """Make a function with no result take 512 bytes of the C stack while it runs.

    CPython puts off freeing an object when the C stack is nearly full. Freeing takes none of that
    stack in this build, so a long chain of objects would use up the sandbox's counted stack.
    """
    take, give = (b"\x23\0" + constant(512) + sign + b"\x24\0" for sign in (b"\x6b", b"\x6a"))
    reader = _past_locals(body)
    parts, done = [body[: reader.at], take, b"\x02\x40"], reader.at  # A block goes round the body.
    for opcode, start, _ in reader.notable_instructions():
        if opcode == binary.RETURN:
            parts += body[done:start], give
            done = start
    return b"".join((*parts, body[done:], give, b"\x0b"))


def _past_locals(body: bytes) -> Reader:
    reader = Reader2(body)
    reader.vector(lambda local: (local.number(), local.value_type()))
    return reader
