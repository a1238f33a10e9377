import subprocess
import sys
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from bondwork import BondworkError
from bondwork._python.runtimes import fetch, install, sources
from bondwork._python.runtimes.catalogue import PYTHON, PYTHON_312, RUNTIMES, Wheel
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.known import KNOWN_MODULES
from tests.support.commands import ROOT, bondwork


@pytest.fixture
def index(tmp_path, monkeypatch):
    """A folder as pip's only source, with a small runtime in it, and an empty cache."""
    wheel = tmp_path / "tiny-1-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("tiny/__init__.py", "raise SystemExit('imported')")
        archive.writestr("tiny/module", "original")
        archive.writestr("tiny-1.dist-info/WHEEL", "Wheel-Version: 1.0\nTag: py3-none-any\n")
        archive.writestr(
            "tiny-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: tiny\nVersion: 1"
        )
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(install, "build", lambda runtime, read: [read("tiny/module").upper()])
    return replace(
        PYTHON,
        wheel=Wheel("tiny", "1", Blob.of(wheel.read_bytes())),
        module=Blob.of(b"ORIGINAL"),
        library={},
    )


def test_a_runtime_is_fetched_once_and_again_if_it_is_damaged(index, capsys):
    install.install(index)
    assert "Fetching the runtime python" in capsys.readouterr().err
    install.install(index, verify=True)
    assert capsys.readouterr().err == ""
    BlobFolder.of_user().find(index.module).write_bytes(b"DAMAGED!")
    install.install(index, verify=True)
    assert BlobFolder.of_user().read(index.module) == b"ORIGINAL"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"wheel": Wheel("tiny", "1", Blob.of(b""))}, "has the SHA-256 .*: it was not used"),
        ({"module": Blob.of(b"other")}, "came out with the SHA-256"),
        ({"wheel": Wheel("tiny", "2", Blob.of(b""))}, "not fetch tiny==2.*No matching.*--from"),
    ],
)
def test_nothing_is_kept_of_a_runtime_that_is_not_the_pinned_one(index, tmp_path, change, reason):
    with pytest.raises(BondworkError, match=reason):
        install.install(replace(index, **change))
    assert [path.name for path in (tmp_path / "cache/bondwork").iterdir()] == ["python.lock"]


@pytest.fixture
def served(tmp_path):
    """The test's folder is served on loopback at this URL."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield f"http://user:secret@127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def elsewhere(index, project, tmp_path, monkeypatch):
    """The index has lost the wheel, and other places have it or what is built from it."""
    wheel = (tmp_path / "tiny-1-py3-none-any.whl").read_bytes()
    project({"mirror/any name": wheel, "copy/blobs/x": "ORIGINAL", "forged": "ORIGINAl"})
    project({"cut": wheel[:-1], "long": wheel + b"?", "empty/other": "?"})
    return replace(index, wheel=index.wheel._replace(version="2"))


@pytest.mark.parametrize("source", ["mirror/any name", "mirror", "copy", "{}/mirror/any%20name"])
def test_a_runtime_is_taken_from_another_source_by_its_hash(elsewhere, served, source):
    install.install(elsewhere, source=source.format(served))
    assert BlobFolder.of_user().read(elsewhere.module) == b"ORIGINAL"


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("forged", "forged has another SHA-256"),
        ("cut", r"cut has \d+ bytes"),
        ("absent", "cannot read absent: No such file"),
        ("empty", "empty does not hold all of its files"),
        ("{}/absent?key=secret", "absent answered with the status 404"),
        ("{}/long", "long is larger than any of its files"),
        ("{}/forged", "forged has another SHA-256"),
    ],
)
def test_a_source_that_lacks_the_runtime_is_named(elsewhere, served, source, reason):
    with pytest.raises(BondworkError, match=f"{reason}.* the wheel of tiny 2") as refused:
        install.install(elsewhere, source=source.format(served))
    assert "secret" not in str(refused.value) and not BlobFolder.of_user().find(elsewhere.module)


def test_the_environments_source_comes_before_pip(index, elsewhere, monkeypatch, capsys, caplog):
    monkeypatch.setenv(sources.VARIABLE, "mirror")
    install.install(elsewhere)
    BlobFolder.of_user().remove(index.module.hash)
    monkeypatch.setenv(sources.VARIABLE, "forged")
    install.install(index)
    assert f"{sources.VARIABLE} is passed over" in capsys.readouterr().err + caplog.text
    assert BlobFolder.of_user().read(index.module) == b"ORIGINAL"


@pytest.mark.slow
def test_an_environment_without_pip_can_fetch(index, tmp_path, monkeypatch):
    monkeypatch.setattr(fetch.importlib.util, "find_spec", lambda name: None)
    assert "-m" not in fetch.pip_command()
    (tmp_path / "into").mkdir()
    assert fetch.download(index, tmp_path / "into").name == "tiny-1-py3-none-any.whl"


def test_workers_know_the_runtimes():
    assert {runtime.module.hash for runtime in RUNTIMES.values()} == KNOWN_MODULES


def test_prepare_names_the_runtimes_that_there_are():
    assert "not one of python, python-scientific" in bondwork("prepare", "ruby").refusal


@pytest.mark.slow
def test_prepare_builds_the_pinned_runtime_from_nothing_and_workers_then_compile_nothing(
    tmp_path, monkeypatch
):
    (tmp_path / "task.py").write_text("print(hash('a'), id(object()), set('abcdef'))")

    def run(*words):
        command = [sys.executable, "-m", "bondwork", *words]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    warm = run("trial", "task.py", ROOT / "LICENSE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    steps = [line.split()[0] for line in run("prepare").stderr.splitlines()]
    assert steps == ["Fetching", "Building", "Compiling"]
    cold = run("trial", "task.py", ROOT / "LICENSE")
    assert (cold.stdout, cold.stderr) == (warm.stdout, warm.stderr.splitlines(True)[-1])


@pytest.mark.slow
def test_the_module_that_stored_jobs_name_can_be_built_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    install.install(PYTHON_312)
    assert Blob.of(BlobFolder.of_user().read(PYTHON_312.module)).hash.hex().startswith("b01c2489db")
