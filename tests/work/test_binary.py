"""The instruction scanner must read a function exactly as wasmtime does."""

import pytest
import wasmtime

from bondwork._sandbox.wasm import binary, compiler
from bondwork._sandbox.wasm.binary import InvalidModule, Reader, Reader2, Section
from tests.support.modules import wat

# Has one of everything, so that 0 is a valid index of any kind.
SECTIONS = binary.split(
    wat("""(module (memory 1) (table 1 funcref) (global (mut i32) (i32.const 0))
      (elem func 0) (data "") (func (export "f") (data.drop 0)))""")
)
OPCODES = [bytes([code]) for code in range(0xFB) if code != binary.RETURN]
OPCODES += [
    prefix + (bytes([code]) if code < 0x80 else binary.number(code))
    for prefix in (b"\xfb", b"\xfc", b"\xfd", b"\xfe")
    for code in range(0x120)
]


def is_valid(engine, code):
    # One local, `unreachable` to supply any values, the code, ten nested blocks and a `drop`.
    body = b"\1\1\x7f\0" + code + b"\x02\x40" * 10 + b"\x0b" * 10 + b"\x1a\x0b"
    sections = {**SECTIONS, Section.CODE: binary.vector([binary.sized(body)])}
    try:
        wasmtime.Module.validate(engine, binary.join(sections))
    except wasmtime.WasmtimeError:
        return False
    return True


def sees_a_return_after(reader, code):
    found = reader(code + b"\x0f" + bytes(20)).notable_instructions()
    try:
        return (binary.RETURN, len(code), len(code) + 1) in found
    except InvalidModule:
        return False


def operand_size(engine, opcode):
    # With too few zeros, the instruction swallows the start of the blocks that follow it.
    sizes = (n for n in (0, 1, 2, 3, 4, 8, 16) if is_valid(engine, opcode + bytes(n)))
    return next(sizes, None)


@pytest.mark.parametrize(("version", "reader"), [(1, Reader), (2, Reader2)])
def test_every_instruction_has_the_length_that_wasmtime_gives_it(version, reader):
    engine = wasmtime.Engine(compiler.configure(version))
    sizes = {opcode: operand_size(engine, opcode) for opcode in OPCODES}
    sizes = {opcode: size for opcode, size in sizes.items() if size is not None}
    assert len(sizes) > 400
    for opcode, size in sizes.items():
        assert sees_a_return_after(reader, opcode + bytes(size)), opcode
        assert size == 0 or not sees_a_return_after(reader, opcode + bytes(size - 1)), opcode


def test_every_atomic_instruction_is_read_whole():
    engine, valid = wasmtime.Engine(compiler.configure(2)), 0
    for code in range(0x80):
        for alignment in range(4):  # Each takes one alignment only. The offset looks like `return`.
            if is_valid(engine, instruction := bytes([0xFE, code, alignment, 0x0F])) and code != 3:
                found = list(Reader2(instruction + b"\x0f").notable_instructions())
                assert found == [(binary.RETURN, 4, 5)]
                valid += 1
    assert valid == 66


def test_the_handlers_of_a_try_are_not_mistaken_for_instructions():
    handlers = b"\4" + b"\0\x0f\x10" + b"\1\x10\x0f" + b"\2\x0f" + b"\3\x40"
    found = Reader2(b"\x1f\x40" + handlers + b"\x08\x0f\x0a\x0f").notable_instructions()
    assert list(found) == [(0x1F, 0, 13), (0x08, 13, 15), (0x0A, 15, 16), (0x0F, 16, 17)]
