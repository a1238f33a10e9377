"""Starts one task: a function on its argument, or a script. Or checks that a task could run."""

import builtins
import marshal
import os
import sys
from _sitebuiltins import Quitter
from typing import Any, NoReturn

from . import calling, codec, ending, loading

JOB = ".bondwork/job"


def main() -> NoReturn:
    _settle()
    job = marshal.loads(calling.read_all(os.open(f"/{JOB}", os.O_RDONLY)))
    sys.argv = job["argv"]
    for name, text in job["env"]:
        os.environ[name] = text
    if job["function"] or "imports" in job:
        sys.stdout = sys.stderr
    _reseed()
    loading.install(job)
    if "imports" in job:
        os.write(1, ending.pack(ending.VALUE, codec.dumps(loading.check(job))))
        os._exit(0)
    os._exit(calling.run(lambda: loading.load(job), is_script=not job["function"]))


def _settle() -> None:
    """Set what is the same for every task."""
    sys.dont_write_bytecode = True  # A cache would count as output.
    vars(builtins).update({name: Quitter(name, "Ctrl-D") for name in ("exit", "quit")})
    sys.path[:] = [*(entry for entry in sys.path if entry.startswith("/usr/")), "/"]
    streams: Any = sys.stdin, sys.stdout, sys.stderr
    for stream in streams[:2]:
        stream.reconfigure(encoding="utf-8", errors="surrogateescape")
    for stream in streams[1:]:
        stream.reconfigure(line_buffering=False, write_through=False)  # Each write costs fuel.


def _reseed() -> None:
    """Without this, every task would draw what the snapshot would have drawn next."""
    if random := sys.modules.get("random"):
        random.seed(int.from_bytes(os.urandom(32)))
