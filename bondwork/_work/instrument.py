"""Rewrite a module so that no result depends on the machine.

Left alone, wasmtime lets a module learn three things about its host:

- How deep it can recurse, which varies with the processor and the compiler. So each function that
  makes calls draws on a counted stack, which runs out long before the native one.
- Whether the host had memory for `memory.grow`. So the limit is checked here, and a refusal within
  it stops the run as a failure of the host.
- The same for `table.grow`, which here always fails. Compiled programs do not use it.

The start function becomes an export, so that none of the module's code runs while it is set up.
All additions go at the end of their index spaces, so nothing is renumbered. The module must have
been validated first: that is what stops it from naming them.
"""

from dataclasses import dataclass

from bondwork._work import binary, wasi
from bondwork._work.binary import I32, I64, InvalidModule, Reader, Section, number, sized
from bondwork._work.spec import MIB

STACK_SLOTS = 1_000_000
MAX_FUNCTION_BYTES = 2 * MIB
MAX_TABLE_ENTRIES = 1_000_000
_MAX_COUNT = {
    Section.TYPE: 10_000,
    Section.IMPORT: 1_000,
    Section.FUNCTION: 100_000,
    Section.GLOBAL: 10_000,
    Section.EXPORT: 100_000,
    Section.ELEMENT: 10_000,
}

# The rewritten module's only exports.
MAIN, START, MEMORY = "main", "start", "memory"
STACK = "stack"  # The slots left. Negative after a stack overflow.
PAGES = "pages"  # The most pages allowed, set by the host. Negative after the host refused memory.

_FUNCTION, _MEMORY, _GLOBAL = b"\0", b"\2", b"\3"
_Signature = tuple[bytes, bytes]


@dataclass(frozen=True)
class Instrumented:
    code: bytes
    least_pages: int
    most_pages: int | None


def instrument(module: bytes) -> Instrumented:
    """Check a valid module against the sandbox's rules, and rewrite it."""
    sections = binary.split(module)

    def read(kind: Section) -> Reader:
        return Reader(sections.get(kind, b"\0"))

    def extend(kind: Section, *items: bytes) -> None:
        sections[kind] = binary.extended(read(kind).data, list(items))

    for kind, most in _MAX_COUNT.items():
        if read(kind).number() > most:
            raise InvalidModule(f"it has more than {most:,} {kind.name.lower()}s")
    if sum(read(Section.TABLE).vector(_table_size)) > MAX_TABLE_ENTRIES:
        raise InvalidModule(f"its tables have more than {MAX_TABLE_ENTRIES:,} entries")
    memories = read(Section.MEMORY).vector(Reader.bounds)
    if len(memories) != 1:
        raise InvalidModule("it must define one memory")

    types = read(Section.TYPE).vector(_signature)
    imported = read(Section.IMPORT).vector(lambda reader: _import(reader, types))
    defined = [types[index] for index in read(Section.FUNCTION).vector(Reader.number)]
    exported = _exported_functions(read(Section.EXPORT))
    main = exported.get(b"_start")
    if main is None or (imported + defined)[main] != (b"", b""):
        raise InvalidModule("it must export a function _start with no parameters or results")

    stack = read(Section.GLOBAL).number()
    pages = stack + 1
    rewriter = _Rewriter(stack, grow=len(imported) + len(defined), first_type=len(types))
    bodies = read(Section.CODE).vector(Reader.sized)
    bodies = [rewriter.body(*function) for function in zip(bodies, defined, strict=True)]
    sections[Section.CODE] = binary.vector([sized(body) for body in (*bodies, _grow(pages))])
    extend(Section.FUNCTION, number(rewriter.type_index(I32, I32)))
    extend(Section.TYPE, *(b"\x60" + sized(ins) + sized(outs) for ins, outs in rewriter.types))
    extend(Section.GLOBAL, _mutable_i32(STACK_SLOTS), _mutable_i32(0))
    # Being exported is what allowed `ref.func` to name these, so declare them instead.
    extend(Section.ELEMENT, b"\3\0" + binary.vector([number(f) for f in exported.values()]))

    exports = [(MAIN, _FUNCTION, main), (MEMORY, _MEMORY, 0)]
    exports += [(STACK, _GLOBAL, stack), (PAGES, _GLOBAL, pages)]
    if Section.START in sections:
        exports.append((START, _FUNCTION, Reader(sections.pop(Section.START)).number()))
    sections[Section.EXPORT] = binary.vector(
        [sized(name.encode()) + kind + number(index) for name, kind, index in exports]
    )
    return Instrumented(binary.join(sections), *memories[0])


class _Rewriter:
    """Rewrites function bodies, and collects the types that they newly need."""

    def __init__(self, stack: int, grow: int, first_type: int) -> None:
        self._get, self._set = b"\x23" + number(stack), b"\x24" + number(stack)
        self._replacements = {
            binary.MEMORY_GROW: b"\x10" + number(grow),  # call
            binary.TABLE_GROW: b"\x1a\x1a\x41\x7f",  # drop, drop, i32.const -1
        }
        self._first_type = first_type
        self.types: dict[_Signature, int] = {}

    def type_index(self, params: bytes, results: bytes) -> int:
        return self.types.setdefault((params, results), self._first_type + len(self.types))

    def body(self, body: bytes, signature: _Signature) -> bytes:
        if len(body) > MAX_FUNCTION_BYTES:
            raise InvalidModule(f"it has a function of more than {MAX_FUNCTION_BYTES:,} bytes")
        params, results = signature
        reader = Reader(body)
        variables = len(params) + sum(reader.vector(_local_count))
        done = reader.at
        notable = list(reader.notable_instructions())

        enter = leave = close = b""
        # A function that makes no call can only be the last frame, so it needs no counting.
        if any(opcode in binary.CALLS for opcode, _, _ in notable):
            # The length stands in for the temporary values that a native frame also holds.
            slots = b"\x41" + number(4 + variables + len(body) // 32)
            enter = self._get + slots + b"\x6b" + self._set  # stack -= slots
            enter += self._get + b"\x41\0\x48\x04\x40\0\x0b"  # if stack < 0: unreachable
            # A block around the body catches the branches that leave the function.
            enter += b"\x02" + number(self.type_index(b"", results))
            leave = self._get + slots + b"\x6a" + self._set  # stack += slots
            close = leave + b"\x0b"

        parts = [body[:done], enter]
        for opcode, start, end in notable:
            if opcode in self._replacements:
                parts += body[done:start], self._replacements[opcode]
                done = end
            elif opcode == binary.RETURN or opcode in binary.TAIL_CALLS:
                parts += body[done:start], leave
                done = start
        return b"".join((*parts, body[done:], close))


def _grow(pages: int) -> bytes:
    """The body of the function that stands in for `memory.grow`."""
    return b"".join(
        (
            b"\0",  # no locals
            b"\x20\0\x23" + number(pages) + b"\x3f\0\x6b\x4b",  # wanted > pages - memory.size
            b"\x04\x40\x41\x7f\x0f\x0b",  # if so, return -1
            b"\x20\0\x40\0\x22\0\x41\x7f\x46",  # (old = memory.grow(wanted)) == -1
            b"\x04\x40\x41\x7f\x24" + number(pages) + b"\0\x0b",  # if so, pages = -1; unreachable
            b"\x20\0\x0b",  # old
        )
    )


def _mutable_i32(value: int) -> bytes:
    return I32 + b"\1\x41" + number(value) + b"\x0b"


def _signature(reader: Reader) -> _Signature:
    reader.expect(b"\x60", "a type")
    return bytes(reader.vector(Reader.value_type)), bytes(reader.vector(Reader.value_type))


def _import(reader: Reader, types: list[_Signature]) -> _Signature:
    module, name = reader.sized().decode(), reader.sized().decode()
    if module != wasi.MODULE or name not in wasi.SIGNATURES or reader.byte() != _FUNCTION[0]:
        raise InvalidModule(f"it imports {module[:60]}.{name[:60]}, which is not in WASI preview 1")
    expected = tuple(
        b"".join(I64 if letter == "I" else I32 for letter in side) for side in wasi.SIGNATURES[name]
    )
    if (signature := types[reader.number()]) != expected:
        raise InvalidModule(f"it imports {name} with the wrong type")
    return signature


def _exported_functions(reader: Reader) -> dict[bytes, int]:
    exports = reader.vector(lambda entry: (entry.sized(), entry.byte(), entry.number()))
    return {name: index for name, kind, index in exports if kind == _FUNCTION[0]}


def _table_size(reader: Reader) -> int:
    reader.value_type()
    return reader.bounds()[0]


def _local_count(reader: Reader) -> int:
    count = reader.number()
    reader.value_type()
    return count
