import subprocess
from pathlib import Path

from tests.support.commands import BIN, ROOT, Ran
from tests.support.modules import module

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
    fuel = int(ran.err.removeprefix("It needs --fuel ").split()[0])
    assert trial(WORDCOUNT, f"--fuel={fuel}") == ran
    refusal = trial(WORDCOUNT, f"--fuel={fuel - 1}").refusal
    assert "out-of-fuel" in refusal and refusal.endswith(f"`fuel` at {fuel}")


def test_it_says_why_a_program_fails():
    Path("trap.wasm").write_bytes(module("(drop (i32.div_u (i32.const 1) (i32.const 0)))"))
    assert trial("trap.wasm").refusal.endswith("trap: integer division by zero")
    assert "bad-input: primes-v1 takes two whole numbers" in trial("primes-v1").refusal


def test_a_script_is_given_its_flags_and_its_files_are_kept():
    Path("data").write_text("given")
    Path("job.py").write_text(
        "import os, sys\nprint(sys.argv[1:], os.environ['A'], open('/d').read())\n"
        "open('copy', 'w').write(open('in').read())\nsys.exit(10)\n"
    )
    flags = "--arg=-v", "--arg", "x y", "--env", "A=1=2", "--file", "d=data", "--input-as", "in"
    failed = trial("job.py", *flags)
    assert failed.status == 1 and "It wrote /copy: give --out" in failed.err
    assert failed.err.endswith("the program ended with exit-10\n")
    ran = trial("job.py", *flags, "--ok-exit", "10", "--out", "kept")
    assert (ran.status, ran.out) == (0, "['-v', 'x y'] 1=2 given\n")
    assert Path("kept/copy").read_text() == "two words\n"


def test_a_traceback_goes_to_stderr():
    Path("job.py").write_text("print('so far')\nint(input())\n")
    ran = trial("job.py")
    assert (ran.status, ran.out) == (1, "so far\n") and 'File "job.py", line 2' in ran.err


def test_the_log_is_shown_to_its_end():
    Path("job.py").write_text("import sys\nprint('line\\n' * 10**5, 'last', file=sys.stderr)\n")
    assert "bytes were cut" in (said := trial("job.py").err) and " last\n" in said


def test_a_bad_flag_is_named():
    assert "--env: 'A' is not NAME=TEXT" in trial(WORDCOUNT, "--env", "A").refusal
    assert "--out: input is not a folder" in trial(WORDCOUNT, "--out", "input").refusal
