import pytest

from bondwork._work import functions
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import Setup
from tests.support import plugin


@pytest.fixture(autouse=True)
def compiled_folder(tmp_path_factory, monkeypatch):
    """Each test starts with nothing compiled on the disk."""
    cache = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("XDG_CACHE_HOME", str(cache))
    return cache / "bondwork/compiled-1"


@pytest.fixture
def blobs(tmp_path_factory):
    return BlobFolder(tmp_path_factory.mktemp("blobs"))


@pytest.fixture
def setup_of(blobs):
    """Makes a Setup from the bytes of a module and of its files."""

    def make(module, files=(), **more):
        stored = {p: data if data is None else blobs.put([data]) for p, data in dict(files).items()}
        return Setup(blobs.put([module]), files=stored, **more)

    return make


@pytest.fixture
def operator_functions(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("site")
    plugin.install(folder)
    monkeypatch.syspath_prepend(folder)
    functions._entry_points.cache_clear()
    yield folder
    functions._entry_points.cache_clear()
