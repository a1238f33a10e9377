"""Runs the command line: in this process, which is quick, or as a process of its own."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import NamedTuple

from bondwork._base.log import log
from bondwork._cli import main
from tests.support.processes import until

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    @property
    def refusal(self):
        """The one line of an error."""
        assert self.status != 0 and self.out == "", self
        (line,) = self.err.splitlines()
        return line


def bondwork(*words):
    out, err = StringIO(), StringIO()
    handler, settings = signal.getsignal(signal.SIGTERM), (log.handlers, log.propagate)
    level = log.level
    try:
        with redirect_stdout(out), redirect_stderr(err):
            status = main([str(word) for word in words])
    except SystemExit as stop:
        status = stop.code
    finally:
        signal.signal(signal.SIGTERM, handler)
        log.handlers, log.propagate = settings
        log.setLevel(level)
    return Ran(status, out.getvalue(), err.getvalue())


def shell_environment():
    """With `bondwork`, `python` and `pytest` on the PATH, as after activating the environment."""
    return {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


@contextmanager
def background(command, log_file, **options):
    """A process in a group of its own, as in another terminal. It ends with a Ctrl-C."""
    with log_file.open("w") as output:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=shell_environment(),
            start_new_session=True,
            # A test run that is itself in the background ignores SIGINT, and would pass that on.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            **options,
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGINT)
            try:
                process.wait(60)
            finally:
                process.kill()


def await_text(process, log_file, text):
    until(lambda: text in log_file.read_text() or process.poll() is not None)
    assert text in log_file.read_text(), log_file.read_text()
