import subprocess
from pathlib import Path

from tests.commands import BIN, ROOT, Ran
from tests.work.modules import module

WORDCOUNT = ROOT / "examples/wordcount/wordcount.wasm"


def trial(program, *flags):
    """In a process of its own, since the output is bytes."""
    Path("input").write_text("two words\n")
    command = [BIN / "bondwork", "trial", program, "input", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    return Ran(done.returncode, done.stdout, done.stderr)


def test_it_gives_the_output_and_the_least_fuel_that_will_do():
    ran = trial(WORDCOUNT)
    assert (ran.status, ran.out.split()) == (0, ["1", "2", "10"])
    fuel = int(ran.err.removeprefix("It needs --fuel "))
    assert trial(WORDCOUNT, f"--fuel={fuel}") == ran
    assert "out-of-fuel" in trial(WORDCOUNT, f"--fuel={fuel - 1}").refusal


def test_it_says_why_a_program_fails():
    Path("trap.wasm").write_bytes(module("(drop (i32.div_u (i32.const 1) (i32.const 0)))"))
    assert trial("trap.wasm").refusal.endswith("trap: integer division by zero")
    assert "bad-input: primes-v1 takes two whole numbers" in trial("primes-v1").refusal
