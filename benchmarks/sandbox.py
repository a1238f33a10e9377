"""What the sandbox costs: beside plain wasmtime, with a warm cache, and for each item of a chunk.

Each figure is a ratio within this run, which fails if a target is missed. The C filters are built
with Zig: set ZIG to its command, or pip fetches it into a temporary folder.
The last release then runs its own copy of this benchmark.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks._plain import Plain
from benchmarks.allocate import seconds
from bondwork._base.text import table
from bondwork._python.runtimes.catalogue import PYTHON
from bondwork._python.runtimes.install import install
from bondwork._runners.opening import open_runner
from bondwork._sandbox import sandbox
from bondwork._sandbox.execute import execute
from bondwork._work import builtin
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.chunks import Ran, Request
from bondwork._work.host import Host
from bondwork._work.spec import MAX_OUTPUT, OK_PREFIX, Limits, Setup, Work
from tools.release import LAST

MOST_FILTER_RATIO = 3
LEAST_CACHE_SPEEDUP = 50
FILTER_BYTES = 10**7
ITEMS, CHUNK = 100_000, 5_000
ZIGLANG = "ziglang==0.17.1"

# Each makes its input upper case, with the C library's default buffers of 1,024 bytes.
FILTERS = {
    "by character": "for (int c; (c = getchar()) != EOF;) putchar(toupper(c));",
    "by line": """for (char line[256]; fgets(line, sizeof line, stdin); fputs(line, stdout))
        for (char *at = line; *at; at++) *at = toupper(*at);""",
}


def zig_command(folder: Path) -> list[str]:
    if given := os.environ.get("ZIG"):
        return shlex.split(given)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--target", str(folder / "zig")]
    subprocess.run([*pip, ZIGLANG], check=True)
    return [str(folder / "zig/ziglang/zig")]


def filter_ratios(zig: list[str], body: str, folder: Path) -> list[float]:
    """The time as a work of version 1 and of version 2, over that in plain wasmtime."""
    source, built, stdin, stdout = (folder / name for name in ("f.c", "f.wasm", "in", "out"))
    source.write_text(f"#include <ctype.h>\n#include <stdio.h>\nint main(void) {{ {body} }}\n")
    subprocess.run(
        [*zig, "cc", "--target=wasm32-wasi", "-O2", "-s", source, "-o", built], check=True
    )
    text = b"The quick brown fox jumps over the lazy old dogs.\n" * (FILTER_BYTES // 50)
    stdin.write_bytes(text)
    module, blobs, limits = (
        built.read_bytes(),
        BlobFolder(folder),
        Limits(10**11, output=MAX_OUTPUT),
    )
    works = Work(module, text, limits), Work(Setup(blobs.put([module])), text, limits)
    plain = partial(Plain(module).run, stdin, stdout)
    plain()
    if {stdout.read_bytes(), *(execute(work, blobs).data for work in works)} != {text.upper()}:
        sys.exit("a filter gave a wrong output")
    usual, *ours = seconds(plain, *(partial(execute, work, blobs) for work in works), repeats=7)
    return [each / usual for each in ours]


def cache_speedup(folder: Path) -> float:
    """The first task of a new sandbox, with the Python runtime not in the cache and then in it."""
    install(PYTHON)
    blobs = BlobFolder(folder)
    setup = Setup(blobs.put([BlobFolder.of_user().read(PYTHON.module)]))
    compiled: list[Blob] = []

    @contextmanager
    def compiling(module: Blob) -> Iterator[None]:
        compiled.append(module)
        yield

    def first_task() -> None:
        host = Host(blobs, compiling=compiling)
        sandbox.on_thread(lambda: sandbox.Sandbox(2).run(setup, [b""], Limits(fuel=1), host))

    os.environ["XDG_CACHE_HOME"] = str(folder / "cache")
    [cold], [warm] = seconds(first_task, repeats=1), seconds(first_task, repeats=5)
    if compiled != [PYTHON.module]:
        sys.exit(f"the runtime was compiled {len(compiled)} times")
    print(f"The Python runtime compiles in {cold:.1f} s and loads in {1000 * warm:.0f} ms.")
    return cold / warm


def item_ratio() -> float:
    """Tiny items through one worker, over the bare function in this process, by the clock."""
    inputs = [b"%d %d" % (n, n + 10) for n in range(ITEMS)]
    with open_runner(1) as runner:

        def submit(part: list[bytes]) -> Future[Ran]:
            return runner.submit_chunk("primes-v1", Request(Limits(), part))

        submit(inputs[:1]).result()
        start = time.perf_counter()
        expected = [builtin.primes(each)[1]() for each in inputs]
        middle = time.perf_counter()
        futures = [submit(inputs[at : at + CHUNK]) for at in range(0, ITEMS, CHUNK)]
        outputs = [output for future in futures for output in future.result().outputs]
        end = time.perf_counter()
    if outputs != [OK_PREFIX + each for each in expected]:
        sys.exit("an item gave a wrong output")
    return (end - middle) / (middle - start)


def release_figures(zig: list[str]) -> dict[str, float]:
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.sandbox"],
        cwd=LAST.source(),
        env={**LAST.environment(), "ZIG": shlex.join(zig)},
        stdout=subprocess.PIPE,
        text=True,
    )
    found = re.findall(r"^(.+?)  +([\d.]+)\b", done.stdout, re.MULTILINE)
    return {title: float(figure) for title, figure in found}


def main() -> None:
    rows, missed = [], False
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        zig = zig_command(folder)
        for name, body in FILTERS.items():
            for version, ratio in enumerate(filter_ratios(zig, body, folder), 1):
                title = f"C filter {name}, version {version}, over plain wasmtime"
                rows.append([title, f"{ratio:.2f}", f"at most {MOST_FILTER_RATIO}"])
                missed |= ratio > MOST_FILTER_RATIO
        rows.append([f"{ITEMS:,} items in chunks, over the function", f"{item_ratio():.2f}", ""])
        theirs = release_figures(zig)
        speedup = cache_speedup(folder)
    rows.append(["Compiling, over loading", f"{speedup:.0f}", f"at least {LEAST_CACHE_SPEEDUP}"])
    rows = [[*row, f"{float(row[1]) / theirs[row[0]]:.2f}"] for row in rows]
    print(table(["", "ratio", "target", "over the release's"], rows, "<><>"))
    if missed or speedup < LEAST_CACHE_SPEEDUP:
        sys.exit("a target was missed")


if __name__ == "__main__":
    main()
