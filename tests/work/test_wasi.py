"""What a module sees of the world."""

import struct
from hashlib import sha256, shake_256

import pytest

from bondwork._sandbox.execute import execute, measure_fuel, run
from bondwork._sandbox.wasi import calls
from bondwork._work.spec import Limits, Output, Work
from tests.support import modules
from tests.support.modules import module, show


def data(program, stdin=b""):
    output = execute(Work(program, stdin))
    assert output.status == "ok"
    return output.data


def call(name, *arguments):
    operands = " ".join(f"(i32.const {a})" if isinstance(a, int) else a for a in arguments)
    return f"(call ${name} {operands})"


def test_the_clock_ticks_once_a_reading_and_sleep_takes_no_time():
    assert struct.unpack("<QQ", data(modules.CLOCK)) == (10**6, 2 * 10**6)
    assert struct.unpack("<Q", data(modules.SLEEP)) == (86_400 * 10**9 + 10**6,)


@pytest.mark.parametrize("stdin", [b"", b"other"])
def test_random_bytes_follow_from_the_input(stdin):
    seed = b"bondwork random 1\n" + sha256(stdin).digest()
    expected = b"".join(shake_256(seed + draw.to_bytes(8)).digest(16) for draw in (0, 1))
    assert data(modules.RANDOM, stdin) == expected


def test_arguments_environment_and_streams_say_nothing_of_the_host():
    calls = [("args_sizes_get", 64, 68), ("args_get", 72, 76), ("environ_sizes_get", 84, 88)]
    calls += [("fd_fdstat_get", 1, 92), ("fd_filestat_get", 0, 116)]
    body = "(memory.fill (i32.const 64) (i32.const 255) (i32.const 116))"
    body += "".join(f"(drop {call(*each)})" for each in calls) + show(64, 116)
    assert data(module(body)) == struct.pack("<III8s8x8xQ8x64x", 1, 8, 76, b"program", 64)


I64 = "(i64.const 0)"


@pytest.mark.parametrize(
    ("expression", "errno"),
    [
        (call("fd_prestat_get", 3, 64), 8),
        (call("path_open", 3, 0, 64, 1, 0, I64, I64, 0, 64), 8),
        (call("path_open", 0, 0, 64, 1, 0, I64, I64, 0, 64), 52),
        (call("sock_accept", 3, 0, 64), 8),
        (call("fd_read", 1, 64, 1, 72), 8),
        (call("fd_write", 0, 64, 1, 72), 8),
        (f"(drop {call('fd_close', 0)}) {call('fd_read', 0, 64, 1, 72)}", 8),
        (call("fd_seek", 0, I64, 0, 64), 70),
        (call("clock_time_get", 4, I64, 64), 28),
        (call("fd_write", 1, 64, 1024, 32), 0),
        (call("fd_write", 1, 64, 1025, 32), 28),
        (call("fd_read", 0, 64, -1, 32), 28),
        (call("poll_oneoff", 64, 64, -1, 32), 28),
    ],
)
def test_error_numbers(expression, errno):
    assert data(module(f"{expression} call $emit")) == struct.pack("<I", errno)


@pytest.mark.parametrize(
    "body",
    [
        call("write", 1, 65533, 4),
        call("write", 1, -1, 2),
        f"(drop {call('random_get', 65535, 2)})",
        f"(drop {call('fd_read', 0, 65532, 1, 0)})",
        f"(drop {call('clock_time_get', 0, I64, -8)})",
    ],
)
def test_an_address_outside_memory_traps(body):
    assert execute(Work(module(body), b"")) == Output("trap")


def test_grown_memory_is_in_reach_to_its_last_byte():
    body = "(drop (memory.grow (i32.const 1))) (i32.store8 (i32.const 131071) (i32.const 7))"
    assert data(module(body + show(131071, 1))) == b"\7"


def test_calls_pay_for_their_work():
    def fuel(*arguments):
        return measure_fuel(Work(module(f"(drop {call(*arguments)})"), b""))

    assert fuel("random_get", 0, 0) > calls.System.CALL_FUEL
    assert fuel("random_get", 0, 1000) - fuel("random_get", 0, 0) == 1000 * calls.RANDOM_BYTE_FUEL
    assert (
        fuel("fd_write", 2, 64, 9, 0) - fuel("fd_write", 2, 64, 0, 0) == 9 * calls.System.ENTRY_FUEL
    )
    greedy = module(f"(drop {call('random_get', 0, -1)})")
    assert execute(Work(greedy, b"")) == Output("out-of-fuel")


def test_stderr_is_kept_in_part_and_is_not_in_the_output():
    trial = run(Work(module(call("write", 2, 0, 60000)), b"", Limits(output=0)))
    assert (trial.output, len(trial.stderr)) == (Output("ok"), calls.System.STDERR_KEPT)
