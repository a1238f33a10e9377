import re
import runpy
import subprocess
import sys

import pytest

import bondwork
from tests.support.commands import ROOT


def run_example(name):
    """On a market of its own, with every task audited."""
    with bondwork.local(node="anvil"), pytest.MonkeyPatch.context() as patch:
        patch.setenv("BONDWORK_TOLERANCE", "0.01")
        command = [sys.executable, ROOT / "examples" / name]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_staffing_example():
    printed = run_example("staffing.py")
    shares = [int(share) for share in re.findall(r"^ +\d+ +(\d+)%", printed, re.MULTILINE)]
    assert len(shares) == 9 and shares == sorted(shares)
    enough = 8 + sum(share < 80 for share in shares)
    assert 8 < enough < 16 and f"{enough} agents answer 80% of calls" in printed
    # Its randomness is all its own, so the sandbox must give what this machine does.
    simulate = runpy.run_path(ROOT / "examples/staffing.py")["simulate"]
    assert round(100 * simulate(8)["prompt"]) == shares[0]


@pytest.mark.deep
@pytest.mark.timeout(3600)
def test_the_parameter_search_is_audited_and_finds_the_spirals():
    subprocess.run([sys.executable, "-m", "bondwork", "prepare", "python-scientific"], check=True)
    printed = run_example("parameter_search.py")
    found = re.findall(r"^(\{.*\}): accuracy ([\d.]+) ± [\d.]+ \(audited\)$", printed, re.MULTILINE)
    accuracy = {parameters: float(mean) for parameters, mean in found}
    best = max(accuracy, key=accuracy.get)
    assert len(accuracy) == 6 and min(accuracy.values()) < 0.7 and accuracy[best] > 0.97
    assert printed.endswith(f"Best: {best}\n")
