import subprocess
import sys

import pytest

from tests.support.commands import ROOT


def loaded_by(code):
    """The packages beyond the standard library that `code` imports."""
    program = (
        f"import sys; before = set(sys.modules); {code}\n"
        "print(*{name.split('.')[0] for name in set(sys.modules) - before}, file=sys.stderr)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    names = set(done.stderr.split()) - sys.stdlib_module_names
    return {name for name in names if not name.startswith(("_", "cython"))}


@pytest.mark.parametrize(
    ("code", "packages"),
    [
        ("import allocator", {"allocator", "numpy"}),
        ("import bondwork", {"bondwork"}),
        ("import pytest; before = set(sys.modules); import bondwork.testing", {"bondwork"}),
        (
            "from bondwork._cli import main;"
            " assert main(['plan', 'examples/tasks.csv', '--deposit', '600']) == 0",
            {"allocator", "bondwork", "numpy"},
        ),
    ],
)
def test_nothing_heavy_is_loaded(code, packages):
    assert loaded_by(code) == packages
