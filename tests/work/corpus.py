"""Tasks of version 1, whose results may never change.

corpus.txt is what these tasks gave with release a7efa7f, so it is never recorded again.
"""

import random
from hashlib import sha256
from pathlib import Path

from bondwork._sandbox.execute import run
from bondwork._sandbox.wasi import calls as wasi
from bondwork._work.spec import Limits, Work
from tests.support import modules

RECORDED = Path(__file__).with_suffix(".txt")


def calling(draw, names):
    """A module that makes calls with careless arguments, and writes all that it was told."""
    imports, made = [], []
    for name in sorted(set(names)):
        params, results = (
            " ".join({"i": "i32", "I": "i64"}[letter] for letter in side)
            for side in wasi.SIGNATURES[name]
        )
        kind = f"(param {params}) (result {results})"
        imports.append(f'(import "{wasi.MODULE}" "{name}" (func ${name} {kind}))')
    for index, name in enumerate(names):
        params, results = wasi.SIGNATURES[name]
        values = [draw.choice([0, 1, 2, 3, 8, 64, 200] * 9 + [1025, 65533, -1]) for _ in params]
        operands = [
            f"({'i64' if letter == 'I' else 'i32'}.const {value})"
            for letter, value in zip(params, values, strict=True)
        ]
        call = f"(call ${name} {' '.join(operands)})"
        made.append(f"(i32.store8 (i32.const {400 + index}) {call})" if results else call)
    words = "".join(rf"\{draw.randrange(40):02x}\00\00\00" for _ in range(80))
    return modules.wat(f"""(module {" ".join(imports)}
      (import "{wasi.MODULE}" "fd_write" (func $show (param i32 i32 i32 i32) (result i32)))
      (memory 1) (data (i32.const 0) "{words}") (data (i32.const 9004) "\\00\\02")
      (func (export "_start") {" ".join(made)}
        (drop (call $show (i32.const 1) (i32.const 9000) (i32.const 1) (i32.const 0)))))""")


def works():
    draw = random.Random(1)
    yield from ((name, work) for name, (work, _) in modules.UNRULY.items())
    yield "primes", Work("primes-v1", b"0 1000")
    yield "matmul", Work("matmul-v1", b'{"a": [[1, 2]], "b": [[3], [4]]}')
    yield "wordfreq", Work("wordfreq-v1", b"b a b")
    yield "bad-input", Work("primes-v1", b"x")
    yield "wordcount", Work(modules.WORDCOUNT, b"some words\n" * 20_000)
    yield "echo", Work(modules.ECHO, draw.randbytes(200_000))
    yield "exceptions", Work(modules.module("", "(tag)"), b"")
    yield "atomics", Work(modules.module("atomic.fence"), b"")
    yield "large-memory", Work(modules.module("", memory="3000"), b"")
    for depth in (199_998, 199_999):
        yield f"depth-{depth}", Work(modules.recursion(depth), b"")
    for fuel in range(50_000, 230_000, 11_003):
        yield f"fuel-{fuel}", Work(modules.ECHO, b"x" * 3000, Limits(fuel=fuel))
    for name in sorted(wasi.SIGNATURES):
        yield name, Work(calling(draw, [name] * 8), b"0123456789" * 30)
    usual = ["fd_read", "fd_write", "poll_oneoff", "random_get", "clock_time_get"] * 6
    for index in range(40):
        names = draw.choices(usual + sorted(wasi.SIGNATURES), k=12)
        limits = Limits(fuel=draw.choice([500_000, 10**7, 10**7]), output=draw.choice([600, 9999]))
        yield f"calls-{index}", Work(calling(draw, names), draw.randbytes(99), limits)
    for index in range(30):
        damaged = bytearray(modules.WORDCOUNT)
        damaged[draw.randrange(8, len(damaged))] = draw.randrange(128)
        yield f"damaged-{index}", Work(bytes(damaged), b"some words", modules.SMALL)


def lines():
    """The name, a hash of the work's and the output's digests, the status and the fuel."""
    for name, work in works():
        trial = run(work)
        both = sha256(work.digest() + trial.output.digest()).hexdigest()[:32]
        yield f"{name} {both} {trial.output.status} {trial.fuel}"


if __name__ == "__main__":
    print(*lines(), sep="\n")
