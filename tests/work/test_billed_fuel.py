"""Each unit of fuel decides a slash, so an item must be billed alike however it is run."""

import random
from dataclasses import replace

import pytest

from bondwork._runners import dask_runner
from bondwork._runners.opening import open_runner
from bondwork._sandbox import probe_cases, sandbox
from bondwork._sandbox.execute import run_chunk
from bondwork._work import chunks, image
from bondwork._work.chunks import BILLED_AT_LIMIT, Allowance, Ran, Request
from bondwork._work.host import Host
from bondwork._work.spec import MIB, PAGE, Limits, Output, most_output_bytes
from tests.support import modules
from tests.support.cluster import Cluster

LIMITS = Limits(fuel=20_000_000, memory=8 * MIB, output=100_000)
OUT_OF_FUEL = Output("out-of-fuel").encode()
# wasmtime does not look at the fuel in code that has no call and no loop.
STRAIGHT = "(i32.store (i32.const 200) (i32.const 1))" * 50


@pytest.fixture
def jobs(setup_of, blobs):
    """Each is a program and its inputs. Together they have every ending and costly instruction."""
    programs = [work.program for work, _ in modules.UNRULY.values()]
    endings = ("", "unreachable", "(call $exit (i32.const 3))", modules.show(65535, 2))
    programs += [modules.module(STRAIGHT + ending) for ending in endings]
    programs.append(modules.module("", memory="200"))
    found = [(each, [b"a", b"b"]) for program in programs for each in (program, setup_of(program))]
    for version in (1, 2):
        module = modules.wat(probe_cases.module_text(version))
        inputs = [bytes([index]) for index in range(len(probe_cases.cases(version)))]
        found.append((module if version == 1 else setup_of(module), inputs))
    # An image is paid for before it is found to be invalid or too large.
    sound, outside = image.encode(2, [(16, b"A")]), image.encode(2, [(2 * PAGE - 1, b"ab")])
    for data in sound, outside, b"no image", image.encode(0, []), image.encode(999, []):
        found.append((setup_of(modules.ECHO, images=[blobs.put([data])]), [b"a", b"b"]))
    texts = [b"", b"one two\n" * 900, b"x" * 150_000]
    return [
        *found,
        (modules.ECHO, texts),
        (modules.WORDCOUNT, texts),
        (setup_of(modules.copier("in", "out"), input_as="in"), texts),
        (setup_of(modules.copier("given", "given2"), {"given": b"text"}), texts),
        ("primes-v1", [b"0 10", b"0 50000", b"0 900000000", b"nonsense"]),
    ]


@pytest.fixture
def here(blobs):
    return lambda program, *request, **more: run_chunk(
        program, Request(*request, **more), Host(blobs)
    )


def test_an_item_is_billed_alike_under_every_limit_that_it_fits(jobs, here):
    statuses = set()
    for program, inputs in jobs:
        ran = here(program, LIMITS, inputs)
        assert here(program, LIMITS, inputs, declared=ran.fuels) == ran
        for data, output, fuel in zip(inputs, *ran, strict=True):
            statuses.add(Output.decode(output).status)
            if output in BILLED_AT_LIMIT:
                assert fuel == LIMITS.fuel
                continue
            for limit in (max(fuel, 1), fuel + 1, fuel + 1000, 10**13):
                assert here(program, replace(LIMITS, fuel=limit), [data]) == ([output], [fuel])
    assert statuses == {
        *("ok", "exit-3", "trap", "stack-overflow", "out-of-fuel", "out-of-memory"),
        *("output-too-large", "invalid-module", "bad-input"),
    }


def test_no_other_declared_fuel_is_confirmed(jobs, here):
    for program, inputs in jobs:
        for data, fuel in zip(inputs, here(program, LIMITS, inputs).fuels, strict=True):
            near = {0, 1, fuel // 2, fuel - 20, fuel - 1, fuel + 1, LIMITS.fuel}
            false = [one for one in near if 0 <= one <= LIMITS.fuel and one != fuel]
            ran = here(program, LIMITS, [data] * len(false), declared=false)
            assert ran.fuels == [LIMITS.fuel if max(one, 1) < fuel else fuel for one in false]


def test_a_run_that_ends_just_past_its_limit_is_out_of_fuel(here):
    program = modules.module(STRAIGHT)
    [fuel] = here(program, LIMITS, [b""]).fuels
    for limit in range(fuel - 100, fuel):
        assert here(program, replace(LIMITS, fuel=limit), [b""]) == ([OUT_OF_FUEL], [limit])


@pytest.mark.parametrize("compact", [False, True])
def test_a_new_compilation_and_a_kept_one_bill_alike(
    jobs, here, blobs, compact, compiled_folder, monkeypatch
):
    expected = [here(program, LIMITS, inputs) for program, inputs in jobs]
    monkeypatch.setattr("bondwork._sandbox.wasm.compiler.WORTH_KEEPING_SECONDS", 0)
    for _ in ("compiled", "read from the disk"):
        fresh = {version: sandbox.Sandbox(version, compact) for version in (1, 2)}
        monkeypatch.setattr(sandbox, "checked", fresh.get)
        assert [here(program, LIMITS, inputs) for program, inputs in jobs] == expected
        assert any(compiled_folder.iterdir())


def check_runner(runner, jobs, here):
    chance = random.Random(1)
    for program, inputs in jobs:
        expected = list(zip(inputs, *here(program, LIMITS, inputs), strict=True))
        chance.shuffle(expected)
        while part := expected[: chance.randint(1, 20)]:
            del expected[: len(part)]
            some, outputs, fuels = map(list, zip(*part, strict=True))
            request = Request(LIMITS, some, declared=chance.choice((None, fuels)))
            assert runner.submit_chunk(program, request).result(60) == (outputs, fuels)
    request = Request(LIMITS, [b"0 10"] * 3, Allowance(LIMITS.fuel), declared=[5] * 3)
    assert runner.submit_chunk("primes-v1", request).result(60) == ([OUT_OF_FUEL], [LIMITS.fuel])


def test_local_workers_bill_alike_in_any_chunks(jobs, here, blobs):
    with open_runner(2, blobs=blobs) as runner:
        check_runner(runner, jobs, here)


@pytest.mark.slow
def test_dask_workers_bill_alike_in_any_chunks(jobs, here, blobs, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_runner, "CONNECT_SECONDS", 60)
    with Cluster(tmp_path, 1) as cluster, open_runner(dask=cluster.address, blobs=blobs) as runner:
        check_runner(runner, jobs, here)


@pytest.mark.parametrize(
    ("allowance", "count"),
    [
        (Allowance(), 5),
        (Allowance(fuel=LIMITS.fuel - 1), 0),
        (Allowance(fuel=LIMITS.fuel + 199), 2),
        (Allowance(fuel=LIMITS.fuel + 200), 3),
        (Allowance(size=most_output_bytes(LIMITS) + 5), 2),
        (Allowance(size=most_output_bytes(LIMITS) + 6), 3),
        (Allowance(seconds=0), 1),
        (Allowance(seconds=150), 3),
    ],
)
def test_a_chunk_stops_before_an_item_that_might_pass_its_allowance(allowance, count, advance):
    def run_item(data, limits):
        advance(60)
        return data, 100

    ran = chunks.run(Request(LIMITS, [b"abc"] * 5, allowance), run_item)
    assert ran == Ran([b"abc"] * count, [100] * count)
