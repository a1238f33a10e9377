import os
import subprocess
import sys

import pytest

from tests.support.commands import ROOT
from tests.support.skips import ALLOWED

(LISTED, REASON), *_ = ALLOWED.items()
FILES = {
    "conftest.py": "from tests.support.skips import *",
    "test_module.py": "import pytest; pytest.importorskip('no_such_package')",
    "test_each.py": f"""
import pytest
def test_inside(): pytest.skip({REASON!r})
@pytest.mark.skipif(True, reason="marked")
def test_marked(): pass
@pytest.mark.xfail
def test_expected_to_fail(): assert False
def {LISTED}(): pytest.skip({REASON!r})
""",
}


@pytest.mark.parametrize(
    ("ci", "status", "summary"),
    [("true", 1, "2 failed, 1 skipped, 2 errors"), ("", 0, "4 skipped, 1 xfailed")],
)
def test_in_ci_only_a_listed_test_may_skip(tmp_path, ci, status, summary):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    variables = {"CI": ci, "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "--continue-on-collection-errors"],
        cwd=tmp_path,
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == status and summary in done.stdout, done.stdout
