import os

import pytest

from bondwork._local.node import local_node
from tests.dashboard import story
from tests.dashboard.chromium import CHROMIUM, chromium
from tests.support.raw_escrow import RawEscrow


@pytest.fixture(scope="module")
def rpc():
    """Not the shared chain, since these tests move its clock and undo its blocks."""
    with local_node("anvil") as url:
        yield url


@pytest.fixture(scope="module")
def played(rpc):
    stage = RawEscrow(rpc)
    story.play(stage)
    return stage


@pytest.fixture
def stage(rpc):
    """An escrow in which the client and the server have money."""
    stage = RawEscrow(rpc)
    for account in stage.parties[:2]:
        stage.fund(account, 100 * story.UNIT)
    return stage


# Not for the session: Playwright keeps an event loop running on this thread while it is open.
@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up("there is no chromium on the PATH")
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """A tab that fails its test on any uncaught error, or anything that its policy blocks."""
    errors = []
    with browser.new_page(viewport={"width": 1280, "height": 900}) as page:
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda m: "net::ERR" in m.text or errors.append(m.text))
        yield page
    assert errors == []
