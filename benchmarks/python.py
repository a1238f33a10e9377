"""Measure what Python costs in the sandbox: `python -m benchmarks.python [PART ...]`.

Each figure is a ratio of two things in this run, and each part can run alone. The part `c` needs
`cc`. The parts `scikit-learn` and `numpy` need the scientific runtime, which takes minutes to
compile at first.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any, NamedTuple

from benchmarks import _python_workloads as workloads
from benchmarks._monte_carlo_client import hits
from benchmarks._processes import parties
from bondwork._base.text import table
from bondwork._config.settings import Settings
from bondwork._programs.outputs import value_of
from bondwork._programs.prepare import prepare
from bondwork._programs.program import Module
from bondwork._runners.opening import open_runner
from bondwork._sandbox.execute import execute, run
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import MAX_FUEL, MAX_INPUT, Output, Work
from tools import release

ITEMS, ITEM_SECONDS = 2000, 0.01
HERE = Path(__file__).parent
_CODE = ("this code", "the last release")
WORDCOUNT = HERE.parent / "examples/wordcount/wordcount.wasm"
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


class Figure(NamedTuple):
    name: str
    ratio: float
    most: float


class _Slowdown(NamedTuple):
    title: str
    native_seconds: float
    start_seconds: float
    fuel: int
    ratio: float


def in_turns(rounds: int, *calls: Callable[[], object]) -> list[float]:
    """Return the median seconds of each call, after one round to warm up."""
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


def small_task(blobs: BlobFolder) -> list[Figure]:
    """Time trivial tasks in a worker, as a server runs them, and with no worker in between."""
    works = work_of(WORDCOUNT, "", blobs), work_of(workloads.trivial, 1, blobs)
    expect(execute(works[1], blobs), 2)
    with open_runner(1, None, blobs) as runner:

        def in_worker(work: Work) -> None:
            for future in [runner.submit(work) for _ in range(50)]:
                future.result()

        def here(work: Work) -> None:
            for _ in range(50):
                execute(work, blobs)

        pairs = [in_turns(9, *(partial(way, work) for work in works)) for way in (in_worker, here)]
    rows = [
        [where, f"{plain * 20:.2f}", f"{python * 20:.2f}", f"{python / plain:.1f}"]
        for where, (plain, python) in zip(("in a worker", "in this process"), pairs, strict=True)
    ]
    print(table(["trivial task", "C, ms", "Python, ms", "ratio"], rows, "<>>>"), end="\n\n")
    return [Figure("a trivial Python task over one in C", pairs[0][1] / pairs[0][0], 10)]


def c(blobs: BlobFolder) -> list[Figure]:
    folder = blobs.folder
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
    first = run(works[0], blobs=blobs)
    expect(first.output, native("full"))
    natives = partial(native, "full"), partial(native, "empty")
    inside = (partial(execute, work, blobs) for work in works)
    _show([_slowdown("counting words in C", first.fuel, *natives, *inside)])
    return []


def python_slowdown(
    function: Callable[[int], Any], size: int, runtime: str, blobs: BlobFolder
) -> _Slowdown:
    works = [work_of(function, n, blobs, runtime) for n in (size, 0)]
    first = run(works[0], blobs=blobs)
    expect(first.output, function(size))
    natives = partial(function, size), partial(function, 0)
    inside = (partial(execute, work, blobs) for work in works)
    return _slowdown(function.__name__, first.fuel, *natives, *inside)


def _slowdown(title: str, fuel: int, *calls: Callable[[], object]) -> _Slowdown:
    """The calls are native and in the sandbox, each with its work and with none."""
    native, native_start, inside, start = in_turns(5, *calls)
    native -= native_start
    return _Slowdown(title, native, start, fuel, (inside - start) / native)


def _show(found: list[_Slowdown]) -> None:
    header = ["work", "native, ms", "start in the sandbox, ms", "fuel a native second", "slowdown"]
    rows = [
        [title, f"{1000 * native:.1f}", f"{1000 * start:.1f}", f"{fuel / native:.1e}", f"{r:.1f}"]
        for title, native, start, fuel, r in found
    ]
    print(table(header, rows, "<>>>>"), end="\n\n")


def speed(blobs: BlobFolder) -> list[Figure]:
    sizes: dict[Callable[[int], Any], int] = {
        workloads.arithmetic: 2_000_000,
        workloads.text: 400_000,
        workloads.calls: 29,
        workloads.darts: 500_000,
        workloads.parsing: 40_000,
        workloads.events: 60_000,
    }
    _show(found := [python_slowdown(*each, "python", blobs) for each in sizes.items()])
    mean = geometric_mean(each.ratio for each in found)
    return [Figure("time over native, as a geometric mean", mean, 3)]


def numpy(blobs: BlobFolder) -> list[Figure]:
    sizes = {workloads.elementwise: 500, workloads.product: 20}
    _show([python_slowdown(*each, "python-scientific", blobs) for each in sizes.items()])
    return []


def monte_carlo(blobs: BlobFolder) -> list[Figure]:
    """The time runs from `map` to the last result, with the trials and the bundle's audit.

    The pool does the job before and after, and its better time counts.
    """
    (seconds,) = in_turns(5, partial(hits, 100_000, 0))
    darts = int(100_000 * ITEM_SECONDS / seconds)

    def in_a_pool() -> tuple[float, int]:
        with ProcessPoolExecutor(cores := len(os.sched_getaffinity(0))) as pool:
            list(pool.map(abs, range(cores)))
            start = time.perf_counter()
            total = sum(pool.map(partial(hits, darts), range(ITEMS), chunksize=10))
            return time.perf_counter() - start, total

    before = in_a_pool()
    with parties() as running:
        running.open()
        found = running.client(HERE / "_monte_carlo_client.py", ITEMS, darts)
    pool, total = min(before, in_a_pool())
    if found["hits"] != total:
        raise SystemExit(f"the job counted {found['hits']} hits, not {total}")
    print(f"{ITEMS:,} items take {found['seconds']:.1f} s, and {pool:.1f} s in a pool.\n")
    return [Figure("Monte Carlo items of 10 ms over a pool", found["seconds"] / pool, 4)]


def scikit_learn(blobs: BlobFolder) -> list[Figure]:
    costs = [json.loads(_python(HERE / "_scikit_learn_task.py", env=env)) for env in _versions()]
    rows = [[name, f"{1000 * s:.1f}", f"{f:,}"] for name, (s, f) in zip(_CODE, costs, strict=True)]
    print(table(["a trivial scikit-learn task", "ms", "fuel"], rows, "<>>"), end="\n\n")
    return [
        Figure(f"scikit-learn's fixed {name} over the last release's", new / old, 0.1)
        for name, new, old in zip(("time", "fuel"), *costs, strict=True)
    ]


def first_result(blobs: BlobFolder) -> list[Figure]:
    """Each version fetches, builds and compiles its default runtime, and then runs a script."""
    seconds = []
    for name, env in zip(_CODE, _versions(), strict=True):
        with tempfile.TemporaryDirectory() as scratch:
            (script := Path(scratch, "task.py")).write_text("print(6 * 7)")
            env |= {"XDG_CACHE_HOME": scratch, "PIP_NO_CACHE_DIR": "1"}
            start = time.perf_counter()
            if (printed := _python("-m", "bondwork", "trial", script, script, env=env)) != "42\n":
                raise SystemExit(f"the script printed {printed!r}")
            seconds.append(time.perf_counter() - start)
        print(f"With {name}, a first result takes {seconds[-1]:.1f} s.")
    return [Figure("a first result over the last release's", seconds[0] / seconds[1], 2)]


def _versions() -> list[dict[str, str]]:
    return [dict(os.environ), release.LAST.environment()]


def _python(*words: str | Path, env: dict[str, str]) -> str:
    done = subprocess.run([*release.PYTHON, *words], env=env, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return done.stdout


PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (speed, monte_carlo, scikit_learn, first_result, small_task, c, numpy)
}


def main() -> None:
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":  # A task has one core.
        os.execve(sys.executable, sys.orig_argv, {**os.environ, "OPENBLAS_NUM_THREADS": "1"})
    if unknown := set(sys.argv[1:]) - PARTS.keys():
        raise SystemExit(f"there is no part {min(unknown)}: choose among {', '.join(PARTS)}")
    with tempfile.TemporaryDirectory() as scratch:
        blobs = BlobFolder(Path(scratch))
        figures = [figure for name in sys.argv[1:] or PARTS for figure in PARTS[name](blobs)]
    rows = [(name, f"{ratio:.3f}", most) for name, ratio, most in figures]
    if rows:
        print(table(("", "measured", "at most"), rows, "<>>"))
    if missed := [name for name, ratio, most in figures if ratio > most]:
        raise SystemExit(f"missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
