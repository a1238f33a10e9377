import logging
import threading
from contextlib import ExitStack, closing

import pytest

from bondwork._base import log
from bondwork._kit.devchain import DevChain
from tools.devchain import stopped_chain

pytest.register_assert_rewrite("tests.support.world", "tests.support.launcher")

from tests.support.manual_escrow import Scene  # noqa: E402


@pytest.fixture(scope="package")
def own_chain():
    with stopped_chain("anvil") as url:
        yield url


@pytest.fixture
def scene(own_chain, tmp_path):
    with closing(DevChain(own_chain)) as chain, ExitStack() as stack:
        yield Scene(own_chain, chain, tmp_path, stack)


@pytest.fixture(autouse=True)
def _every_warning_is_logged(monkeypatch, caplog):
    """And nothing else, whatever level or running parties earlier tests have left behind."""
    monkeypatch.setattr(log, "_warned_at", {})
    monkeypatch.setattr(log.log, "propagate", True)
    monkeypatch.setattr(log.log, "handlers", [])
    caplog.set_level(logging.WARNING, log.log.name)
    own = threading.get_ident()
    monkeypatch.setattr(caplog.handler, "filters", [lambda record: record.thread == own])
