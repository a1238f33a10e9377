import os

import pytest

from bondwork._local.node import local_node
from tests.support.skips import pytest_make_collect_report, pytest_runtest_makereport  # noqa: F401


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
