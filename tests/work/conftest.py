import pytest

from bondwork._work import functions
from tests.work import plugin


@pytest.fixture
def operator_functions(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("site")
    plugin.install(folder)
    monkeypatch.syspath_prepend(folder)
    functions._entry_points.cache_clear()
    yield folder
    functions._entry_points.cache_clear()
