"""What Python costs in the sandbox: a task's fixed cost, and the slowdown against this machine.

Each figure is a ratio of two things that take turns in this run. It needs `cc`, and with
`--no-numpy` it does without the scientific runtime, which takes minutes to compile at first.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from bondwork._base.text import table
from bondwork._config.settings import Settings
from bondwork._programs.outputs import value_of
from bondwork._programs.prepare import prepare
from bondwork._programs.program import Module
from bondwork._runners.opening import open_runner
from bondwork._sandbox.execute import execute
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import MAX_FUEL, MAX_INPUT, Output, Work

MOST_FIXED_COST = 10
WORDCOUNT = Path(__file__).parents[1] / "examples/wordcount/wordcount.wasm"
# What the example's two WASI calls become in a native build.
_NATIVE_CALLS = """
#include <unistd.h>
typedef struct { void *data; unsigned size; } buffer;
int fd_read(int fd, buffer *b, unsigned n, unsigned *done) {
    *done = read(fd, b->data, b->size);
    return 0;
}
int fd_write(int fd, buffer *b, unsigned n, unsigned *done) {
    return write(fd, b->data, b->size) < 0;
}
void count(void);
int main(void) { count(); }
"""


def trivial(n: int) -> int:
    return n + 1


def arithmetic(size: int) -> int:
    total = 0
    for n in range(size):
        total = (total * 31 + n) % 1009
    return total


def text(size: int) -> int:
    counts: dict[str, int] = {}
    for word in " ".join(str(n * n % 9973) for n in range(size)).split():
        counts[word] = counts.get(word, 0) + 1
    return len(sorted(counts))


def elementwise(size: int) -> float:
    import numpy as np

    values = np.linspace(0, 1, 100_000)
    return round(float(sum(np.sqrt(values * n + 1).sum() for n in range(size))), 1)


def product(size: int) -> float:
    import numpy as np

    matrix = np.linspace(0, 1, 300 * 300).reshape(300, 300)
    return round(float(sum((matrix @ matrix).mean() for _ in range(size))), 3)


def in_turns(rounds: int, *calls: Callable[[], object]) -> list[float]:
    """The median seconds of each call, after one round to warm up."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(rounds + 1):
        for call, own in zip(calls, times, strict=True):
            start = time.perf_counter()
            call()
            own.append(time.perf_counter() - start)
    return [median(own[1:]) for own in times]


def work_of(program: Module, value: object, blobs: BlobFolder, runtime: str = "python") -> Work:
    ready = prepare(program, Settings.only(fuel=MAX_FUEL, runtime=runtime), blobs)
    return Work(ready.code, ready.encode(value), ready.limits(list))


def expect(output: Output, expected: object) -> None:
    if (found := value_of(output.status, output.data)) != expected:
        raise SystemExit(f"the sandbox gave {found!r}, not {expected!r}")


def fixed_cost(blobs: BlobFolder) -> float:
    """In a worker, as a server runs tasks; and for comparison with no worker in between."""
    works = work_of(WORDCOUNT, "", blobs), work_of(trivial, 1, blobs)
    expect(execute(works[1], blobs), 2)
    with open_runner(1, None, blobs) as runner:

        def in_worker(work: Work) -> None:
            for future in [runner.submit(work) for _ in range(50)]:
                future.result()

        def here(work: Work) -> None:
            for _ in range(50):
                execute(work, blobs)

        pairs = [in_turns(9, *(partial(run, work) for work in works)) for run in (in_worker, here)]
    rows = [
        [where, f"{c * 20:.2f}", f"{python * 20:.2f}", f"{python / c:.1f}"]
        for where, (c, python) in zip(("in a worker", "in this process"), pairs, strict=True)
    ]
    print(table(["trivial task", "C, ms", "Python, ms", "ratio"], rows, "<>>>"), end="\n\n")
    return pairs[0][1] / pairs[0][0]


def c_slowdown(blobs: BlobFolder, folder: Path) -> list[str]:
    (folder / "calls.c").write_text(_NATIVE_CALLS)
    program, source = folder / "count", WORDCOUNT.with_suffix(".c")
    flags = ["-O2", "-w", "-D_start=count", "-o", str(program)]
    subprocess.run(["cc", *flags, source, folder / "calls.c"], check=True)
    data = (source.read_bytes() * (MAX_INPUT // 1000))[:MAX_INPUT]
    (folder / "full").write_bytes(data)
    (folder / "empty").touch()

    def native(name: str) -> bytes:
        with (folder / name).open("rb") as stdin:
            return subprocess.run([program], stdin=stdin, capture_output=True, check=True).stdout

    works = work_of(WORDCOUNT, data, blobs), work_of(WORDCOUNT, b"", blobs)
    expect(execute(works[0], blobs), native("full"))
    natives = partial(native, "full"), partial(native, "empty")
    return _row("C: counting words", *natives, *(partial(execute, w, blobs) for w in works))


def python_slowdown(
    title: str, function: Callable[[int], Any], size: int, runtime: str, blobs: BlobFolder
) -> list[str]:
    works = [work_of(function, n, blobs, runtime) for n in (size, 0)]
    expect(execute(works[0], blobs), function(size))
    natives = partial(function, size), partial(function, 0)
    return _row(title, *natives, *(partial(execute, work, blobs) for work in works))


def _row(title: str, *calls: Callable[[], object]) -> list[str]:
    """The calls are native and in the sandbox, each with its work and with none."""
    native, native_start, inside, start = in_turns(5, *calls)
    ratio = (inside - start) / (native - native_start)
    return [title, *(f"{1000 * s:.1f}" for s in (native - native_start, start)), f"{ratio:.1f}"]


def main() -> None:
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":  # A task has one core.
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "OPENBLAS_NUM_THREADS": "1"})
    cases: list[tuple[str, Callable[[int], Any], int, str]] = [
        ("Python: arithmetic", arithmetic, 10**6, "python"),
        ("Python: text and dictionaries", text, 300_000, "python"),
    ]
    if "--no-numpy" not in sys.argv:
        cases += [
            ("Python: arithmetic, scientific runtime", arithmetic, 10**6, "python-scientific"),
            ("numpy: elementwise", elementwise, 500, "python-scientific"),
            ("numpy: matrix product", product, 20, "python-scientific"),
        ]
    with tempfile.TemporaryDirectory() as scratch:
        blobs = BlobFolder(Path(scratch, "blobs"))
        ratio = fixed_cost(blobs)
        rows = [c_slowdown(blobs, Path(scratch)), *(python_slowdown(*c, blobs) for c in cases)]
    print(table(["work", "native, ms", "start in the sandbox, ms", "slowdown"], rows, "<>>>"))
    if ratio > MOST_FIXED_COST:
        raise SystemExit(f"a Python task costs more than {MOST_FIXED_COST} trivial C tasks")


if __name__ == "__main__":
    main()
