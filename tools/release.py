"""Installs the last release from git's history, for tests and benchmarks that compare with it.

It goes into a folder of its own under build/, and borrows this environment's dependencies.
`python -m tools.release WORDS` runs that release's `bondwork WORDS`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

COMMIT = "a7efa7f"
ESCROW_VERSION = 1
"""The release refuses an escrow of any other version."""
_ROOT = Path(__file__).parent.parent
_FOLDER = _ROOT / "build" / f"release-{COMMIT}"
PYTHON = (sys.executable, "-P")
"""With `environment()`, a Python that imports the release, even in the root of a clone."""


def source() -> Path:
    """The release's files, as git has them."""
    return _installed() / "source"


def site() -> Path:
    """The folder that the release is installed in. Put it first on Python's path."""
    return _installed() / "site"


def environment() -> dict[str, str]:
    return {**os.environ, "PYTHONPATH": str(site())}


def _installed() -> Path:
    if _FOLDER.exists():
        return _FOLDER
    _FOLDER.parent.mkdir(exist_ok=True)
    # The folder appears whole or not at all, whatever interrupts or races this install.
    with tempfile.TemporaryDirectory(dir=_FOLDER.parent) as scratch:
        draft = Path(scratch) / "draft"
        (draft / "source").mkdir(parents=True)
        archive = subprocess.run(["git", "archive", COMMIT], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            raise RuntimeError(f"this clone lacks the commit {COMMIT}: run `git fetch --unshallow`")
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=draft / "source", check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        offline = ["--no-deps", "--no-index", "--no-build-isolation", "--root-user-action=ignore"]
        subprocess.run([*pip, *offline, "--target", "site", "./source"], cwd=draft, check=True)
        try:
            draft.rename(_FOLDER)
        except OSError:
            if not _FOLDER.exists():
                raise
    return _FOLDER


if __name__ == "__main__":
    os.execve(sys.executable, [*PYTHON, "-m", "bondwork", *sys.argv[1:]], environment())
