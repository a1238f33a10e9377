"""Rewrite a module so that no result depends on the machine.

Left alone, wasmtime lets a module learn three things about its host:

- How deep it can recurse, which varies with the processor and the compiler. So each function that
  makes calls draws on a counted stack, which runs out long before the native one.
- Whether the host had memory for `memory.grow`. So the limit is checked here, and a refusal within
  it stops the run as a failure of the host.
- The same for `table.grow`, which here always fails. Compiled programs do not use it.

A module of version 2 may throw. A throw skips the code that gives a frame's slots back, so a
function that catches keeps its own level in a local. An exception that nothing catches is a trap.

The start function becomes an export, so that none of the module's code runs while it is set up.
All additions go at the end of their index spaces, so nothing is renumbered. The module must have
been validated first: that is what stops it from naming them.
"""

from dataclasses import dataclass

from bondwork._sandbox.wasi import calls
from bondwork._sandbox.wasm import binary
from bondwork._sandbox.wasm.binary import I32, I64, InvalidModule, Reader, Section, number, sized
from bondwork._work.spec import MIB

REVISION = 1  # Raise it with any change to the rewritten code, since caches hold that compiled.
MAX_TABLE_ENTRIES = 1_000_000
THROW_FUEL = 1_000


@dataclass(frozen=True)
class Rules:
    """These rules differ between the versions of a work."""

    reader: type[Reader]
    stack_slots: int
    most_temporaries: int  # The most slots that a function takes for its length.
    most_variables: int
    most_function_bytes: int
    most: dict[Section, int]


RULES = {
    1: Rules(
        Reader,
        stack_slots=1_000_000,
        most_temporaries=2 * MIB // 32,
        most_variables=50_000,
        most_function_bytes=2 * MIB,
        most={
            Section.TYPE: 10_000,
            Section.IMPORT: 1_000,
            Section.FUNCTION: 100_000,
            Section.TAG: 0,
            Section.GLOBAL: 10_000,
            Section.EXPORT: 100_000,
            Section.ELEMENT: 10_000,
        },
    ),
    2: Rules(
        binary.Reader2,
        stack_slots=4_000_000,
        most_temporaries=512,
        most_variables=49_999,  # One short of wasmtime's limit, for the local that is added.
        most_function_bytes=4 * MIB,
        most={
            Section.TYPE: 100_000,
            Section.IMPORT: 1_000,
            Section.FUNCTION: 900_000,
            Section.TAG: 1_000,
            Section.GLOBAL: 100_000,
            Section.EXPORT: 100_000,
            Section.ELEMENT: 10_000,
        },
    ),
}

# The rewritten module's only exports.
MAIN, START, MEMORY = "main", "start", "memory"
STACK = "stack"  # The slots left. Negative after a stack overflow.
PAGES = "pages"  # The most pages allowed, set by the host. Negative after the host refused memory.

_FUNCTION, _MEMORY, _GLOBAL = b"\0", b"\2", b"\3"
# Copying memory onto itself changes nothing, and takes a unit of fuel for each byte.
_PAY_FOR_THROW = b"\x41\0\x41\0\x41" + number(THROW_FUEL) + b"\xfc\x0a\0\0"
_Signature = tuple[bytes, bytes]


def check_sizes(sections: dict[Section, bytes], rules: Rules) -> None:
    for kind, most in rules.most.items():
        if Reader(sections.get(kind, b"\0")).number() > most:
            raise InvalidModule(f"it has more than {most:,} {kind.name.lower()}s")
    sizes = Reader(sections.get(Section.CODE, b"\0")).vector(lambda reader: len(reader.sized()))
    if max(sizes, default=0) > rules.most_function_bytes:
        raise InvalidModule(f"it has a function of more than {rules.most_function_bytes:,} bytes")


def instrument(module: bytes, rules: Rules) -> bytes:
    """Check a valid module against the sandbox's rules, and rewrite it."""
    sections = binary.split(module)

    def read(kind: Section) -> Reader:
        return rules.reader(sections.get(kind, b"\0"))

    def extend(kind: Section, *items: bytes) -> None:
        sections[kind] = binary.extended(read(kind).data, list(items))

    check_sizes(sections, rules)
    if sum(read(Section.TABLE).vector(_table_size)) > MAX_TABLE_ENTRIES:
        raise InvalidModule(f"its tables have more than {MAX_TABLE_ENTRIES:,} entries")
    memories = read(Section.MEMORY).vector(Reader.bounds)
    if len(memories) != 1:
        raise InvalidModule("it must define one memory")
    least, most = memories[0]  # Written again, as not shared: there is only one thread.
    bounds = b"\0" + number(least) if most is None else b"\1" + number(least) + number(most)
    sections[Section.MEMORY] = binary.vector([bounds])

    types = read(Section.TYPE).vector(_signature)
    imported = read(Section.IMPORT).vector(lambda reader: _import(reader, types))
    defined = [types[index] for index in read(Section.FUNCTION).vector(Reader.number)]
    exported = _exported_functions(read(Section.EXPORT))
    main = exported.get(b"_start")
    if main is None or (imported + defined)[main] != (b"", b""):
        raise InvalidModule("it must export a function _start with no parameters or results")

    entries = {MAIN: main}
    if Section.START in sections:
        entries[START] = Reader(sections.pop(Section.START)).number()

    stack = read(Section.GLOBAL).number()
    pages, grow = stack + 1, len(imported) + len(defined)
    rewriter = _Rewriter(rules, stack, grow, first_type=len(types))
    bodies = read(Section.CODE).vector(Reader.sized)
    bodies = [rewriter.body(*function) for function in zip(bodies, defined, strict=True)]
    added = [(rewriter.type_index(I32, I32), _grow(pages))]
    if read(Section.TAG).number():
        for name, function in entries.items():
            entries[name] = grow + len(added)
            added.append((rewriter.type_index(b"", b""), _catch_all(function)))
    bodies += [body for _, body in added]
    sections[Section.CODE] = binary.vector([sized(body) for body in bodies])
    extend(Section.FUNCTION, *(number(kind) for kind, _ in added))
    extend(Section.TYPE, *(b"\x60" + sized(ins) + sized(outs) for ins, outs in rewriter.types))
    extend(Section.GLOBAL, _mutable_i32(rules.stack_slots), _mutable_i32(0))
    # Being exported is what allowed `ref.func` to name these, so declare them instead.
    extend(Section.ELEMENT, b"\3\0" + binary.vector([number(f) for f in exported.values()]))

    exports = [(MEMORY, _MEMORY, 0), (STACK, _GLOBAL, stack), (PAGES, _GLOBAL, pages)]
    exports += [(name, _FUNCTION, function) for name, function in entries.items()]
    sections[Section.EXPORT] = binary.vector(
        [sized(name.encode()) + kind + number(index) for name, kind, index in exports]
    )
    return binary.join(sections)


class _Rewriter:
    """It rewrites function bodies, and collects the types that they newly need."""

    def __init__(self, rules: Rules, stack: int, grow: int, first_type: int) -> None:
        self._rules = rules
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
        params, results = signature
        reader = self._rules.reader(body)
        variables = len(params) + sum(reader.vector(_local_count))
        if variables > self._rules.most_variables:
            raise InvalidModule(f"it has a function with {variables:,} variables")
        done = reader.at
        declared = body[:done]
        notable = list(reader.notable_instructions())
        opcodes = {opcode for opcode, _, _ in notable}

        enter = close = b""
        before = dict.fromkeys(binary.THROWS, _PAY_FOR_THROW)
        # A function that makes no call can only be the last frame, so it needs no counting.
        if not opcodes.isdisjoint(binary.CALLS):
            # The length stands in for the temporary values that a native frame also holds.
            temporaries = min(len(body) // 32, self._rules.most_temporaries)
            slots = b"\x41" + number(4 + variables + temporaries)
            level, keep = self._get, b""
            if binary.TRY_TABLE in opcodes:
                declared = binary.extended(declared, [b"\1" + I32])
                level, keep = b"\x20" + number(variables), b"\x22" + number(variables)
                before |= dict.fromkeys(binary.CALLS, level + self._set)  # stack = level
            enter = self._get + slots + b"\x6b" + keep + self._set  # level = stack -= slots
            enter += level + b"\x41\0\x48\x04\x40\0\x0b"  # if level < 0: unreachable
            # A block around the body catches the branches that leave the function.
            enter += b"\x02" + number(self.type_index(b"", results))
            leave = level + slots + b"\x6a" + self._set  # stack = level + slots
            before |= dict.fromkeys((binary.RETURN, *binary.TAIL_CALLS), leave)
            close = leave + b"\x0b"

        parts = [declared, enter]
        for opcode, start, end in notable:
            if opcode in self._replacements:
                parts += body[done:start], self._replacements[opcode]
                done = end
            elif opcode in before:
                parts += body[done:start], before[opcode]
                done = start
        return b"".join((*parts, body[done:], close))


def _catch_all(function: int) -> bytes:
    """Return the body of a function that calls another, and traps if that throws."""
    # block; try_table (catch_all 0); call; return; end; end; unreachable
    return b"\0\x02\x40\x1f\x40\1\2\0\x10" + number(function) + b"\x0f\x0b\x0b\0\x0b"


def _grow(pages: int) -> bytes:
    """Return the body of the function that stands in for `memory.grow`."""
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
    if module != calls.MODULE or name not in calls.SIGNATURES or reader.byte() != _FUNCTION[0]:
        raise InvalidModule(f"it imports {module[:60]}.{name[:60]}, which is not in WASI preview 1")
    expected = tuple(
        b"".join(I64 if letter == "I" else I32 for letter in side)
        for side in calls.SIGNATURES[name]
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
