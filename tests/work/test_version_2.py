"""Modules that run with arguments, files, exceptions and atomics."""

import gc
import random
import struct
from dataclasses import replace
from hashlib import sha256

import pytest

from bondwork._runners.opening import open_runner
from bondwork._sandbox import probe_cases, sandbox
from bondwork._sandbox.execute import run
from bondwork._sandbox.versions import needs_version_2
from bondwork._sandbox.wasi import calls
from bondwork._sandbox.wasm import binary, instrument
from bondwork._work.host import Host
from bondwork._work.spec import MAX_PROGRAM, Limits, MissingBlob, Output, Work
from tests.support import modules
from tests.support.modules import copier, module, recursion, show, wat
from tests.support.processes import until
from tests.work import corpus

OPENED = bytes(8)
DEEPEST = 799_998
THROWER = f"""(tag $tag) (func $nothing)
  (func $throw (local {"i64 " * 1000}) (call $nothing) (throw $tag))"""
CATCH = "(block (try_table (catch_all 0) (call $throw)))"


@pytest.fixture
def trial(setup_of, blobs):
    def trial(program, input=b"", limits=Limits(), **more):  # noqa: B008
        return run(Work(setup_of(program, **more), input, limits), blobs=blobs)

    return trial


def test_arguments_and_variables(trial):
    program = wat(f"""(module
      (import "{calls.MODULE}" "args_get" (func $args (param i32 i32) (result i32)))
      (import "{calls.MODULE}" "environ_get" (func $variables (param i32 i32) (result i32)))
      (import "{calls.MODULE}" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
      (memory 1) (data (i32.const 0) "\\40\\00\\00\\00\\22")
      (func (export "_start") (drop (call $args (i32.const 64) (i32.const 76)))
        (drop (call $variables (i32.const 99) (i32.const 89)))
        (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))))""")
    found = trial(program, args=("é x", ""), env={"B": "", "A": "=1"}, name="named-")
    texts = "named-\0é x\0\0A==1\0B=\0\0".encode()
    assert found.output.data == struct.pack("<3I", 76, 83, 88) + texts


def test_files_go_in_and_come_out(trial):
    given = {"data/a": b"given", "out": None}
    assert trial(copier("data/a", "out/b"), files=given).output == Output(
        "ok", OPENED, {"out/b": b"given"}
    )
    assert trial(copier("in", "b"), b"input", input_as="in").output.files == {"b": b"input"}
    assert trial(copier("data/a", "tmp/b"), files=given).output == Output("ok", OPENED)
    short = trial(copier("data/a", "b"), files=given, limits=Limits(output=21))
    assert short.output == Output("output-too-large")


def test_random_bytes_follow_from_the_program_and_the_input_but_not_the_limits(trial):
    usual = trial(modules.RANDOM, b"a").output
    assert trial(modules.RANDOM, b"a", modules.SMALL).output == usual
    assert usual not in (
        trial(modules.RANDOM, b"b").output,
        trial(modules.RANDOM, b"a", args=("",)).output,
    )


@pytest.mark.parametrize(("pages", "status"), [(0, "trap"), (1, "ok")])
@pytest.mark.parametrize("compact", [False, True])
def test_a_call_may_first_write_nothing(setup_of, blobs, pages, status, compact):
    program = wat(f"""(module (import "{calls.MODULE}" "fd_readdir"
        (func $list (param i32 i32 i32 i64 i32) (result i32))) (memory {pages})
      (func (export "_start") (drop
        (call $list (i32.const 3) (i32.const 0) (i32.const 0) (i64.const 0) (i32.const 0)))))""")
    arguments = setup_of(program), [b""], Limits(), Host(blobs)
    [found] = sandbox.on_thread(lambda: sandbox.Sandbox(2, compact).run(*arguments))
    assert found.output == Output(status)


def test_a_run_leaves_nothing_in_memory(trial):
    gc.collect()
    gc.disable()
    try:
        for program in modules.EXIT_3, modules.TRAP, modules.STDOUT_FLOOD, copier("a", "b"):
            trial(program)
        assert not [each for each in gc.get_objects() if type(each) is sandbox.FileSystemCalls]
    finally:
        gc.enable()


@pytest.mark.parametrize("harm", ["remove", "change"])
@pytest.mark.parametrize("which", [0, 1], ids=["module", "file"])
def test_a_missing_or_damaged_blob_is_no_result(setup_of, blobs, harm, which):
    work = Work(setup_of(copier("a", f"{harm}-{which}"), {"a": b"given"}), b"")
    if which:  # Even one that was sound a moment ago.
        assert run(work, blobs=blobs).output.status == "ok"
    path = blobs.find(blob := work.program.blobs[which])
    stored_at = path.stat().st_ctime_ns
    path.unlink()
    if harm == "change":
        # A change shows in the file's time, which moves in steps of some milliseconds.
        until(lambda: path.write_bytes(bytes(blob.size)) and path.stat().st_ctime_ns != stored_at)
    with pytest.raises(MissingBlob, match=blob.hash.hex()):
        run(work, blobs=blobs)
    assert blobs.find(blob) is None


@pytest.mark.parametrize(
    "catcher",
    [
        CATCH,
        f"{CATCH} return",
        f"{CATCH} (return_call $nothing)",
        f"{CATCH} {CATCH} (call $nothing)",
        "(try_table (catch_all 0) (call $throw))",
    ],
)
def test_a_throw_gives_back_the_stack_of_the_frames_that_it_leaves(trial, catcher):
    def descend(depth):
        body = f"""(loop (call $catch) (local.set $i (i32.add (local.get $i) (i32.const 1)))
          (br_if 0 (i32.lt_u (local.get $i) (i32.const 5000))))
          (call $down (i32.const {depth}))"""
        more = f"""{THROWER} (func $catch {catcher}) (func $down (param i32) (local {"i64 " * 995})
          (if (local.get 0) (then (call $down (i32.sub (local.get 0) (i32.const 1))))))"""
        return trial(module(body, more)).output.status

    assert (descend(3998), descend(3999)) == ("ok", "stack-overflow")


def test_the_stack_is_deeper(trial):
    statuses = [trial(recursion(n)).output.status for n in (DEEPEST, DEEPEST + 1)]
    assert statuses == ["ok", "stack-overflow"]


@pytest.mark.parametrize(
    ("body", "more", "status"),
    [
        ("(call $throw)", "", "trap"),
        ("", "(start $throw)", "trap"),
        ("(block (try_table (catch_all 0) (call $exit (i32.const 3))))", "", "exit-3"),
        ("(block (try_table (catch_all 0) unreachable))", "", "trap"),
        ("(call $f)", "(func $f (block (try_table (catch_all 0) (call $f))))", "stack-overflow"),
        (f"(loop {CATCH} (br 0))", "", "out-of-fuel"),
    ],
)
def test_only_an_exception_can_be_caught(trial, body, more, status):
    found = trial(module(body, THROWER + more), limits=Limits(fuel=10**8, memory=65536))
    assert found.output == Output(status)


def test_a_shared_memory_works_for_its_one_thread(trial):
    add = "(drop (i32.atomic.rmw.add (i32.const 64) (i32.const 2)))"
    assert trial(module(add * 2 + show(64, 1), memory="1 2 shared")).output.data == b"\4"


def padded(size):
    return modules.WORDCOUNT + b"\0" + binary.sized(bytes(size))


def test_which_modules_need_version_2(trial):
    globals_ = "(global i32 (i32.const 0))" * 10_001
    newer = [module("", "(tag)"), module("atomic.fence"), module("", globals_), padded(MAX_PROGRAM)]
    for program in newer:
        assert needs_version_2(program)
        assert trial(program).output.status == "ok"
    for program in modules.WORDCOUNT, b"", b"junk", module("", "(memory 1)"):
        assert not needs_version_2(program)
    assert trial(b"").output == trial(module("", "(memory 1)")).output == Output("invalid-module")


def unruly(setup_of):
    """Works that try to tell one machine from another."""
    draw = random.Random(2)
    works = [replace(w, program=setup_of(w.program)) for w, _ in modules.UNRULY.values()]
    works.append(Work(setup_of(copier("d/a", "é"), {"d/a": b"x"}), b""))
    works.append(Work(setup_of(module(f"{CATCH} {show(0, 9)}", THROWER)), b""))
    for _ in range(25):
        program = corpus.calling(draw, draw.choices(sorted(calls.SIGNATURES), k=10))
        works.append(Work(setup_of(program, {"d/a": b"x"}, args=("a",), env={"A": "b"}), b"input"))
    return works


def test_results_and_fuel_never_change(setup_of, blobs):
    found = [run(work, blobs=blobs) for work in unruly(setup_of)]
    ends = [(each.output.digest(), each.fuel) for each in found]
    assert sha256(repr(ends).encode()).hexdigest()[:32] == "ee9ff516a38468105b7a132b4e4d5b23"


@pytest.mark.slow
def test_workers_agree_whatever_their_hash_seed_locale_and_zone(setup_of, blobs, monkeypatch):
    works = unruly(setup_of)
    expected = [run(work, blobs=blobs).output for work in works]
    for seed, locale, zone in ("1", "C", "Asia/Tokyo"), ("2", "C.UTF-8", "America/Lima"):
        settings = {"PYTHONHASHSEED": seed, "LC_ALL": locale, "TZ": zone, "PYTHONUTF8": "0"}
        for name, value in (settings | {"PYTHONOPTIMIZE": seed}).items():
            monkeypatch.setenv(name, value)
        works.reverse()
        expected.reverse()
        with open_runner(1, blobs=blobs) as runner:
            assert [runner.submit(work).result(60) for work in works] == expected


@pytest.mark.parametrize(
    "settings", [{"cranelift_opt_level": "none", "memory_init_cow": False}, {"compact": True}]
)
def test_another_back_end_agrees(setup_of, blobs, settings):
    other, works = sandbox.Sandbox(2, **settings), unruly(setup_of)
    there = sandbox.on_thread(
        lambda: [other.run(w.program, [w.input], w.limits, Host(blobs))[0].output for w in works]
    )
    assert there == [run(work, blobs=blobs).output for work in works]


@pytest.mark.parametrize("count", [50, pytest.param(3000, marks=pytest.mark.deep)])
def test_careless_calls_and_damaged_modules_always_have_a_result(trial, count):
    draw, statuses = random.Random(count), set()
    throwing = module(f"{CATCH} atomic.fence {show(0, 9)}", THROWER)
    for _ in range(count):
        damaged = bytearray(throwing)
        damaged[draw.randrange(len(damaged) - 500, len(damaged))] = draw.randrange(256)
        careless = corpus.calling(draw, draw.choices(sorted(calls.SIGNATURES), k=10))
        for program in bytes(damaged), careless:
            statuses.add(trial(program, b"input", modules.SMALL).output.status)
    assert statuses >= {"ok", "invalid-module", "trap"}


def test_the_revision_is_raised_when_the_rewritten_code_changes():
    made = [
        instrument.instrument(wat(probe_cases.module_text(version)), rules)
        for version, rules in instrument.RULES.items()
    ]
    assert (instrument.REVISION, sha256(b"".join(made)).hexdigest()[:16]) == (1, "338456793b61b373")
