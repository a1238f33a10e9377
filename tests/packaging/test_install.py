"""The package as a user gets it: in a new environment, away from the checkout, with no Node."""

import json
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.commands import ROOT

pytestmark = pytest.mark.install


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Environment:
    def __init__(self, folder):
        self.folder, self.bin = folder, folder / "venv/bin"
        run(sys.executable, "-m", "venv", folder / "venv")
        self.variables = {
            **os.environ,
            "PATH": str(self.bin),
            "XDG_CACHE_HOME": str(folder / "cache"),
        }
        assert shutil.which("node", path=self.variables["PATH"]) is None

    def pip(self, *words):
        return run(self.bin / "pip", *words, cwd=self.folder)

    def bondwork(self, *words):
        return subprocess.run(
            ["bondwork", *words],
            cwd=self.folder,
            env=self.variables,
            capture_output=True,
            text=True,
        )

    def demo(self, *flags):
        """Returns the installed version of web3."""
        done = self.bondwork("demo", "--json", "--export", "page.html", *flags)
        assert done.returncode == 0, done.stderr
        assert json.loads(done.stdout)["paid"] == 12
        assert json.loads(done.stdout)["escrow"] in (self.folder / "page.html").read_text()
        versions = {p["name"]: p["version"] for p in json.loads(self.pip("list", "--format=json"))}
        assert "eth-brownie" not in versions
        return versions["web3"]


def test_the_wheel_runs_beside_the_current_web3(tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {"allocator/py.typed", "bondwork/py.typed"} <= set(names)
    assert {name.split("/")[0].split("-")[0] for name in names} == {"allocator", "bondwork"}

    environment = Environment(tmp_path)
    environment.pip("install", wheel)
    (line,) = environment.bondwork("demo").stderr.splitlines()
    environment.pip("install", line.split("pip install '")[1].split("'")[0])
    assert int(environment.demo().split(".")[0]) >= 8


def test_a_git_url_runs_beside_the_web3_that_brownie_pins(tmp_path):
    environment = Environment(tmp_path)
    url = ROOT.as_uri().replace("file://", "git+file://localhost")  # Older pips need a host.
    environment.pip("install", f"bondwork[chain] @ {url}", "web3==7.16.0")
    assert environment.demo("--node", "anvil", "--token") == "7.16.0"
