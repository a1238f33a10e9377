"""Install the releases from git's history, for tests and benchmarks that compare with them.

Each goes into a folder of its own under build/, and borrows this environment's dependencies.
`python -m tools.release WORDS` runs the last release's `bondwork WORDS`.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parent.parent
PYTHON = (sys.executable, "-P")
"""With `environment()`, this Python imports a release, even in the root of a clone."""


class Release(NamedTuple):
    commit: str

    def source(self) -> Path:
        return _installed(self.commit) / "source"

    def site(self) -> Path:
        """Return the folder that the release is installed in, to go first on Python's path."""
        return _installed(self.commit) / "site"

    def environment(self) -> dict[str, str]:
        return {**os.environ, "PYTHONPATH": str(self.site())}


RELEASES = FIRST, LAST = Release("a7efa7f"), Release("5bc0db4")


def _installed(commit: str) -> Path:
    folder = _ROOT / "build" / f"release-{commit}"
    if folder.exists():
        return folder
    folder.parent.mkdir(exist_ok=True)
    # The folder appears whole or not at all, whatever interrupts or races this install.
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        draft = Path(scratch) / "draft"
        (draft / "source").mkdir(parents=True)
        archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True)
        if archive.returncode:
            raise RuntimeError(f"this clone lacks the commit {commit}: run `git fetch --unshallow`")
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=draft / "source", check=True)
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        offline = ["--no-deps", "--no-index", "--no-build-isolation", "--root-user-action=ignore"]
        subprocess.run([*pip, *offline, "--target", "site", "./source"], cwd=draft, check=True)
        try:
            draft.rename(folder)
        except OSError:
            if not folder.exists():
                raise
    return folder


if __name__ == "__main__":
    os.execve(sys.executable, [*PYTHON, "-m", "bondwork", *sys.argv[1:]], LAST.environment())
