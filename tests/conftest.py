import os
import threading
import time

import pytest

from bondwork._base import clock, log
from bondwork._local.node import local_node
from tests.support import client_invariants
from tests.support.daemon_invariants import check_daemons
from tests.support.skips import pytest_make_collect_report, pytest_runtest_makereport  # noqa: F401

client_invariants.switch_on()


def pytest_itemcollected(item):
    """Here and not in pyproject.toml, which users' own tests in a clone read too."""
    if not item.get_closest_marker("timeout"):
        item.add_marker(pytest.mark.timeout(900))


@pytest.fixture(scope="session", autouse=True)
def _own_environment(tmp_path_factory):
    """Keeps the developer's keys, settings and state out of the tests."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("BONDWORK_")]:
            patch.delenv(name)
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture(scope="session")
def _daemon_faults():
    with pytest.MonkeyPatch.context() as patch:
        check_daemons(patch.setattr, (faults := set()).add)
        yield faults


@pytest.fixture(autouse=True)
def _no_daemon_breaks_an_invariant(_daemon_faults):
    yield
    found = sorted(_daemon_faults)
    _daemon_faults.clear()
    assert not found


@pytest.fixture
def advance(monkeypatch):
    """Return a function that moves this process's clocks forward by so many seconds.

    A `clock.sleep` on the test's own thread moves them too, and returns at once.
    """
    ahead, thread = 0.0, threading.current_thread()

    def advance(seconds):
        nonlocal ahead
        ahead += seconds

    def sleep(seconds):
        (advance if threading.current_thread() is thread else time.sleep)(seconds)

    monkeypatch.setattr(clock, "monotonic", lambda: time.monotonic() + ahead)
    monkeypatch.setattr(clock, "wall", lambda: time.time() + ahead)
    monkeypatch.setattr(clock, "sleep", sleep)
    # A time from a moved clock would keep a later test's warning back.
    monkeypatch.setattr(log, "_warned_at", {})
    return advance


@pytest.fixture(scope="session")
def anvil():
    with local_node("anvil") as url:
        yield url


@pytest.fixture(scope="session")
def ganache():
    with local_node("ganache") as url:
        yield url


@pytest.fixture(scope="session")
def bondwork_chain(anvil):
    """The shipped fixtures run on the quicker node here."""
    return anvil
