"""Runs `bondwork` commands, each as a process of its own.

They are forked from one that has the imports loaded, since these tests start hundreds.
"""

import json
import multiprocessing
import os
import signal
import sys
from importlib import import_module

from tests.support.daemon_invariants import check_daemons

PATIENCE = 90
_COMMANDS = ("server", "auditor", "submit", "fund", "withdraw", "recover", "status", "cancel")
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["pytest", *(f"bondwork._cli.{name}" for name in _COMMANDS)])


def _run(words, environ, site, log):
    os.chdir(log.parent)
    os.environ.clear()
    os.environ.update(environ)
    sys.path.append(str(site))
    if (site / "bondwork").exists():
        _switch_to(site)
    else:
        import_module("tests.support.client_invariants").switch_on()
        check_daemons(setattr, _end_with)
    for stream, suffix in ((1, ".out"), (2, ".err")):
        os.dup2(os.open(log.with_suffix(suffix), os.O_WRONLY | os.O_APPEND), stream)
    sys.exit(import_module("bondwork._cli").main(words))


def _end_with(fault):
    os.write(2, f"{fault}\n".encode())
    os._exit(70)


def _switch_to(site):
    """Forget this Bondwork, so that the one installed in `site` is imported in its place."""
    sys.path.insert(0, str(site))
    for name in [name for name in sys.modules if name.split(".")[0] in ("bondwork", "allocator")]:
        del sys.modules[name]


class Command:
    """`site` is a folder of installed packages; the output goes to `log`.out and `log`.err."""

    def __init__(self, words, environ, site, log):
        self.log = log
        self.was_stopped = False
        """Unlike `is_running`, any thread may read this."""
        for suffix in (".out", ".err"):
            log.with_suffix(suffix).touch()
        arguments = (list(map(str, words)), {**os.environ, **environ}, site, log)
        self._process = _forks.Process(target=_run, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    @property
    def out(self):
        return self.log.with_suffix(".out").read_text()

    @property
    def err(self):
        return self.log.with_suffix(".err").read_text()

    @property
    def is_running(self):
        return self._process.is_alive()

    def kill(self):
        assert self.is_running, f"it had ended by itself: {self.err}"
        self.stop()
        self.wait(-signal.SIGKILL)

    def stop(self):
        self.was_stopped = True
        self._process.kill()
        self._process.join()

    def wait(self, status=0):
        self._process.join(PATIENCE)
        assert self._process.exitcode == status, self.err
        return self

    def json(self, status=0):
        return json.loads(self.wait(status).out)
