"""Watching real processes."""

import time
from contextlib import suppress

import psutil


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return value


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def workers_of(pid=None):
    """The worker processes that `pid` (this process by default) has started."""
    found = []
    for child in psutil.Process(pid).children():
        with suppress(psutil.Error):
            if "bondwork._runners.worker_main" in child.cmdline():
                found.append(child)
    return found
