import random
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
import wasmtime

from bondwork._base.errors import BondworkError
from bondwork._sandbox import sandbox
from bondwork._sandbox.execute import execute, measure_fuel, run
from bondwork._sandbox.wasm import binary, compiler
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import Host
from bondwork._work.spec import MIB, PAGE, WASM_HEADER, HostFailure, Limits, Output, Work
from tests.support import modules
from tests.support.modules import module, recursion, wat

DEEPEST = 199_998
START = '(func (export "_start"))'


def output(program, stdin=b"", **limits):
    return execute(Work(program, stdin, Limits(**limits)))


def numbers(*values):
    return Output("ok", struct.pack(f"<{len(values)}i", *values))


def run_with(works, **settings):
    """Run on an engine set up otherwise, which stands in for another machine."""
    other, host = sandbox.Sandbox(1, **settings), Host(BlobFolder.of_user())
    return sandbox.on_thread(
        lambda: [other.run(w.program, [w.input], w.limits, host)[0] for w in works]
    )


def test_the_c_example():
    text = b"one two\tthree\n\n four\r\n" * 10_000
    assert output(modules.WORDCOUNT, text).data == b"30000 40000 %d\n" % len(text)
    assert output(modules.WORDCOUNT).data == b"0 0 0\n"


def test_fuel_is_counted_as_it_always_was():
    bulk = module("(memory.fill (i32.const 0) (i32.const 1) (i32.const 60000))")
    programs = modules.WORDCOUNT, recursion(100), modules.MEMORY_GRAB, bulk
    fuel = [measure_fuel(Work(program, b"a b c a\n")) for program in programs]
    assert fuel == [165_537, 57_281, 110_352, 60_005]


@pytest.mark.parametrize("program", [modules.WORDCOUNT, modules.EXIT_3, module("")], ids=range(3))
def test_the_measured_fuel_is_the_least_that_suffices(program):
    fuel = measure_fuel(Work(program, b"some words"))
    assert output(program, b"some words", fuel=fuel) == output(program, b"some words")
    assert fuel == 1 or output(program, b"some words", fuel=fuel - 1) == Output("out-of-fuel")


def test_code_with_no_loop_or_call_cannot_outrun_its_fuel():
    assert output(module("(drop (i32.const 0))" * 100), fuel=50) == Output("out-of-fuel")


def test_a_run_that_stops_early_has_no_fuel_figure():
    with pytest.raises(BondworkError, match="out-of-fuel: it needs more than 1,000 fuel"):
        measure_fuel(Work(modules.ENDLESS_LOOP, b"", Limits(fuel=1000)))


def test_the_output_limit_is_exact():
    assert output(modules.ECHO, b"12345", output=5) == Output("ok", b"12345")
    assert output(modules.ECHO, b"12345", output=4) == Output("output-too-large")


@pytest.mark.parametrize(("code", "status"), [(0, "ok"), (3, "exit-3"), (-1, "exit-4294967295")])
def test_an_exit_keeps_what_was_written(code, status):
    program = module(f"(call $emit (i32.const 1)) (call $exit (i32.const {code})) unreachable")
    assert output(program) == Output(status, b"\1\0\0\0")


@pytest.mark.parametrize(
    ("body", "more"),
    [
        ("(call $emit (i32.const 1)) unreachable", ""),
        ("(drop (i32.div_s (i32.const 1) (i32.const 0)))", ""),
        ("(drop (i32.div_s (i32.const 0x80000000) (i32.const -1)))", ""),
        ("(drop (i32.trunc_f32_s (f32.const nan)))", ""),
        ("(drop (i32.load (i32.const 65535)))", ""),
        ("(call_indirect (i32.const 0))", "(table 1 funcref)"),
        ("(call_indirect (i32.const 1))", "(table 1 funcref)"),
        ("(call_indirect (i32.const 0))", "(table funcref (elem $emit))"),
        ("", '(data (i32.const 65536) "x")'),
        ("", "(table 0 funcref) (elem (i32.const 0) $emit)"),
        ("", "(func $early unreachable) (start $early)"),
    ],
)
def test_a_trap_says_nothing_more(body, more):
    assert output(module(body, more)) == Output("trap")


def test_a_start_function_runs_first_under_the_same_limits():
    early = "(func $early {}) (start $early)"
    program = module("(call $emit (i32.const 2))", early.format("(call $emit (i32.const 1))"))
    assert output(program) == numbers(1, 2)
    assert output(module("", early.format("(loop (br 0))")), fuel=1000) == Output("out-of-fuel")


def test_nans_are_canonical():
    single, double = struct.pack("<I", 0x7FC00000), struct.pack("<Q", 0x7FF8 << 48)
    assert output(modules.NANS).data == single * 2 + double + single * 4


def test_memory_stops_at_the_limit_or_the_modules_own_maximum():
    assert output(modules.MEMORY_GRAB, memory=10 * PAGE + 5) == numbers(10)
    grow = "".join(f"(call $emit (memory.grow (i32.const {n})))" for n in (-1, 3, 2, 0, 1))
    assert output(module(grow, memory="1 3")) == numbers(-1, -1, 1, 3, -1)
    assert output(module("", memory="3"), memory=2 * PAGE) == Output("out-of-memory")


def test_a_table_never_grows():
    grow = "(call $emit (table.grow (ref.null func) (i32.const 1))) (call $emit (table.size))"
    assert output(module(grow, "(table 2 funcref)")) == numbers(-1, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="RLIMIT_DATA covers mappings on Linux alone")
def test_a_host_short_of_memory_gives_no_result():
    code = """if True:
        import resource
        from bondwork._sandbox.execute import execute
        from bondwork._work.spec import HostFailure
        from bondwork._work.spec import *
        from tests.support.modules import module
        resource.setrlimit(resource.RLIMIT_DATA, (800 * MIB, 800 * MIB))
        for program in module("(drop (memory.grow (i32.const 16000)))"), module("", memory="16000"):
            try:
                print(execute(Work(program, b"", Limits(memory=1024 * MIB))))
            except HostFailure as failure:
                print(failure)"""
    root = Path(__file__).parents[2]
    growing, starting = subprocess.check_output([sys.executable, "-c", code], cwd=root).splitlines()
    assert growing == b"this machine has no memory to give the module"
    assert starting.startswith(b"this machine failed to run the module")


def test_the_stack_ends_at_a_fixed_depth():
    assert output(recursion(DEEPEST)) == numbers(DEEPEST)
    assert output(recursion(DEEPEST + 1)) == Output("stack-overflow")


def test_a_native_stack_overflow_is_no_result():
    with pytest.raises(HostFailure, match="limit of this machine: stack overflow"):
        run_with([Work(recursion(DEEPEST), b"")], max_wasm_stack=MIB // 4)


def test_large_frames_meet_the_counted_stack_first():
    live = "".join(f"(v128.load offset={16 * n} (i32.const 0))" for n in range(500))
    wide = f"(func $wide (result v128) {live} (call $wide) {'i8x16.add ' * 500})"
    assert output(module("(drop (call $wide))", wide)) == Output("stack-overflow")


@pytest.mark.parametrize(
    "leave",
    [
        "",
        "return",
        "br 0",
        "(br_if 0 (i32.const 1)) unreachable",
        "(br_table 0 0 (i32.const 1))",
        "return_call $same",
        "(return_call_indirect (type $pair) (i32.const 0))",
    ],
)
def test_every_way_out_of_a_function_gives_its_stack_back(leave):
    more = f"""(type $pair (func (param i32 i32) (result i32 i32))) (table funcref (elem $same))
        (func $same (type $pair) local.get 0 local.get 1)
        (func $f (result i32 i32) (local {"i64 " * 1000})
          (call $same (i32.const 1) (i32.const 2)) {leave})"""
    body = """(loop (local.set $i (i32.add (i32.add (call $f)) (local.get $i)))
        (br_if 0 (i32.lt_u (local.get $i) (i32.const 9000)))) (call $emit (local.get $i))"""
    assert output(module(body, more)) == numbers(9000)


def test_operands_are_not_mistaken_for_instructions():
    # 0x0f is `return`, 0x10 `call` and 0x40 `memory.grow`.
    body = f"""(v128.store offset=64 (i32.const 0) (v128.const i8x16 {"15 16 64 14 " * 4}))
        (call $emit (i8x16.extract_lane_u 15 (v128.load8_lane offset=64 15 (i32.const 0)
          (i8x16.shuffle {"15 16 " * 8} (v128.load offset=64 (i32.const 0))
            (v128.const i64x2 0 0)))))
        (call $emit (select (result i32) (i32.const 15) (i32.const -64) (i32.const 0)))
        (call $emit (i32.reinterpret_f32 (f32.const 0x1.1e1e1ep+1)))
        (call $emit (ref.is_null (ref.func $named)))"""
    program = module(body, '(func $named (export "stack"))')
    assert output(program) == numbers(15, -64, 0x400F0F0F, 0)


@pytest.mark.parametrize(
    "settings",
    [
        {"cranelift_opt_level": "none", "memory_init_cow": False},
        {"target": "pulley64"},
        {"compact": True},
    ],
    ids=["unoptimised", "interpreter", "compact"],
)
def test_another_back_end_agrees(settings):
    works = [work for work, _ in modules.UNRULY.values()]
    works += [Work(recursion(depth), b"") for depth in (DEEPEST, DEEPEST + 1)]
    works.append(Work(modules.WORDCOUNT, b"some words " * 1000))
    # Every fuel limit around the point where a trap overtakes running out.
    race = "(loop (local.set $i (i32.add (local.get $i) (i32.const 4096)))"
    race = module(f"{race} (drop (i32.load (local.get $i))) (br 0))")
    works += [Work(race, b"", Limits(fuel=fuel)) for fuel in range(80, 140)]
    here, there = [run(work) for work in works], run_with(works, **settings)
    assert {each.output.status for each in here[-60:]} == {"trap", "out-of-fuel"}
    assert [each.output for each in here] == [each.output for each in there]
    assert all(
        a.fuel == b.fuel for a, b in zip(here, there, strict=True) if a.output.status == "ok"
    )


RELAXED = "(drop (i8x16.relaxed_swizzle (v128.const i64x2 0 0) (v128.const i64x2 0 0)))"
INVALID = {
    "empty": (b"", "not a binary"),
    "text": (f"(module (memory 1) {START})".encode(), "not a binary"),
    "component": (wat("(component)"), "not a binary"),
    "truncated": (modules.WORDCOUNT[:-9], "unexpected end"),
    "no start": (wat("(module (memory 1))"), "_start"),
    "odd start": (wat('(module (memory 1) (func (export "_start") (param i32)))'), "_start"),
    "no memory": (wat(f"(module {START})"), "one memory"),
    "two memories": (module("", "(memory 1)"), "multiple memories"),
    "threads": (module("", memory="1 1 shared"), "threads"),
    "memory64": (wat(f"(module (memory i64 1) {START})"), "memory64"),
    "relaxed simd": (module(RELAXED), "relaxed"),
    "exceptions": (module("", "(tag)"), "exceptions"),
    "externref": (module("", "(table 1 externref)"), "gc types"),
    "import": (wat(f'(module (import "env" "f" (func)) (memory 1) {START})'), "imports env.f"),
    "import type": (
        wat(f'(module (import "wasi_snapshot_preview1" "fd_read" (func)) (memory 1) {START})'),
        "wrong type",
    ),
    "huge table": (module("", "(table 4000000000 funcref)"), "table"),
    "huge tables": (module("", "(table 600000 funcref)" * 2), "tables have more"),
    "many globals": (module("", "(global i32 (i32.const 0))" * 10_001), "10,000 globals"),
    "the stack counter": (module("(global.set 0 (i32.const 0))"), "unknown global"),
}


@pytest.mark.parametrize("name", INVALID)
def test_an_invalid_module_is_a_result(name):
    program, reason = INVALID[name]
    trial = run(Work(program, b""))
    assert trial.output == Output("invalid-module")
    assert reason in trial.detail


def test_a_huge_function_is_refused_before_it_is_compiled():
    sections = binary.split(wat(f"(module (memory 1) {START})"))
    body = b"\0" + b"\1" * 2 * MIB + b"\x0b"
    sections[binary.Section.CODE] = binary.vector([binary.sized(body)])
    assert "a function of more than" in run(Work(binary.join(sections), b"")).detail


@pytest.mark.parametrize("count", [1000, pytest.param(50_000, marks=pytest.mark.deep)])
def test_a_damaged_module_always_has_a_result(count):
    draw = random.Random(count)
    work = Work(modules.WORDCOUNT, b"some words", modules.SMALL)
    statuses = set()
    for _ in range(count):
        damaged = bytearray(work.program)
        damaged[draw.randrange(len(WASM_HEADER), len(damaged))] = draw.randrange(256)
        statuses.add(execute(replace(work, program=bytes(damaged))).status)
    assert statuses >= {"ok", "invalid-module", "trap"}


def test_runs_share_nothing_even_from_several_threads():
    counter = module("""(i32.store (i32.const 64) (i32.add (i32.load (i32.const 64)) (i32.const 1)))
        (call $emit (i32.load (i32.const 64))) (call $exit (i32.const 0))""")
    expected = {counter: numbers(1), modules.EXIT_3: Output("exit-3", b"\1\0\0\0")}
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(output, [*expected] * 50)) == [*expected.values()] * 50


def test_only_recent_modules_stay_compiled():
    compiles = []

    @contextmanager
    def compiling(_):
        compiles.append(1)
        yield

    works = [Work(recursion(n), b"") for n in range(compiler.CACHED_MODULES + 1)]
    for work in [*works, works[-1], works[0]]:
        run(work, compiling)
    assert len(compiles) == len(works) + 1


def test_a_compiler_error_is_no_result(monkeypatch):
    def fail(*_):
        raise wasmtime.WasmtimeError("out of memory")

    for step in "validate", "__init__":
        with monkeypatch.context() as patch, pytest.raises(HostFailure, match="out of memory"):
            patch.setattr(wasmtime.Module, step, fail)
            output(recursion(12345))
    assert output(recursion(12345)) == numbers(12345)
