"""An operator's package of functions, most of them misbehaving."""

import json
import os
import re
import signal
import sys
import time
from pathlib import Path

_NAMES = "upper broken exits text fractional die forks hold gate noisy probe starved blames".split()  # noqa: SIM905


def install(folder):
    """Write the metadata with which this module counts as installed, if `folder` is on the path."""
    info = folder / "operator_functions-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: operator-functions\nVersion: 1\n")
    points = [f"{name}-v1 = operator_functions:{name}" for name in _NAMES]
    points += ["unloadable-v1 = no_such_module:f", "wordfreq-v1 = operator_functions:upper"]
    (info / "entry_points.txt").write_text("\n".join(["[bondwork.functions]", *points]))
    (folder / "operator_functions.py").write_text(Path(__file__).read_text())


def upper(data):
    data.decode("ascii")
    return 10 * len(data), data.upper


def broken(data):
    return 1, lambda: int("not a number")


def starved(data):
    raise OSError(28, "No space left on device") if data else MemoryError()


def blames(data):
    raise RuntimeError("Dask has no memory")


def exits(data):
    sys.exit(0)


def text(data):
    return 1, lambda: "not bytes"


def fractional(data):
    return 1.5, bytes


def die(data):
    return 1, lambda: os.kill(os.getpid(), signal.SIGKILL)


def forks(data):
    """Write the id of a child that sleeps to a file, then die."""
    if (child := os.fork()) == 0:
        time.sleep(600)
    Path(data.decode()).write_text(str(child))
    return die(data)


def hold(data):
    """Write the worker's id to a file, then compute for ever without letting another thread run."""
    Path(data.decode()).write_text(str(os.getpid()))
    return 1, lambda: re.match(r"(a+)+b", "a" * 100)


def gate(data):
    """Leave the worker's id in a folder, then wait for the file "open" to appear there."""
    folder = Path(data.decode())
    (folder / str(os.getpid())).touch()
    while not (folder / "open").exists():
        time.sleep(0.01)
    return 1, lambda: b"through"


def noisy(data):
    print("noise", flush=True)
    return 1, sys.stdin.buffer.read


def probe(data):
    seen = {"modules": list(sys.modules), "environ": list(os.environ), "pid": os.getpid()}
    return 1, json.dumps(seen).encode
