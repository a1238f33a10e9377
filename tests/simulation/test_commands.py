"""`bondwork simulate` and `bondwork studies`, as a user runs them."""

import json
import subprocess
import sys

import pytest

from tests.support.commands import ROOT, Ran, bondwork

TRACE = ROOT / "examples/arrivals.csv"


def result(*words):
    return bondwork(*words, "--json").json


def test_the_defaults_are_the_papers():
    found = result("simulate")
    paper = {"policy": "parallel", "alpha": 1, "beta": 0.6, "fund": 768, "confirm_time": 2}
    counts = {"version": 1, "clients": 1, "finished": 5000, "rejected": 0, "skipped": 0}
    assert (paper | counts).items() <= found.items()
    assert found["wage_per_cost"] == pytest.approx(2.5 * found["wage_per_budget"])
    assert found["mean_delay"] == pytest.approx(sum(found["delay_parts"].values()))
    assert found["p95_delay"] > found["mean_delay"]
    for metric in ("mean_delay", "wage_per_budget", "wage_per_cost", "wage_per_time"):
        low, high = found["confidence_95"][metric]
        assert low < found[metric] < high


def test_flags_reach_the_simulation():
    flags = "--tasks 1 --groups 3 --cost 10 --heavy-chance 1 --heavy-ratio 2 --audit-ratio 1"
    found = result(
        "simulate", *flags.split(), "--budget-ratio=2", "--deposit=61", "--confirm-time=0"
    )
    # A stake of 40 + 61 and c·ĉ = 400 leave a fee of 4.13.
    assert found["wage_per_cost"] == pytest.approx((40 - 4.129) / 20, abs=1e-4)
    assert (found["delay_parts"]["compute"], found["delay_parts"]["confirm"]) == (20, 0)


def test_a_seed_fixes_the_result_alone_or_beside_other_policies():
    words = ("simulate", "--groups", 2, "--clients", 3, "--spread", 0.3)
    together = result(*words, "--policy", "all")["policies"]
    assert together["shared"].items() <= result(*words, "--policy", "shared").items()
    assert together["shared"]["lots"] < together["static"]["lots"] == 200
    assert result(*words, "--seed", 1)["mean_delay"] != together["parallel"]["mean_delay"]


def test_a_trace_is_replayed_once_with_a_fund_that_rejects_nothing(tmp_path):
    trace = tmp_path / "trace.csv"
    trace.write_text(TRACE.read_text() + "9,-1,render\n")
    found = result("simulate", "--trace", trace, "--policy", "shared")
    rows = len(TRACE.read_text().splitlines()) - 1
    assert (found["finished"], found["rejected"], found["skipped"]) == (rows, 0, 1)
    assert found["confidence_95"]["mean_delay"] is None

    text = bondwork(
        "simulate", "--trace", trace, "--deposit", 300, "--policy", "all", "--groups", 2
    ).out
    for words in ("mean delay (s)", "sequential", "Tasks rejected", "Rows skipped"):
        assert words in text


def test_a_fund_too_small_for_any_task_measures_nothing():
    found = result("simulate", "--deposit", 95, "--groups", 1)
    assert (found["finished"], found["rejected"], found["mean_delay"]) == (0, 100, None)
    assert "exceeds the fund: 5,000" in bondwork("simulate", "--deposit", 95).out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--beta", 0], "--beta must be above 0"),
        (["--deposit", "nan"], "--deposit: nan is not between"),
        (["--budget-ratio", 1.7], "must be at least 1.75"),
        (["--tasks", 1_000_000], "lower --groups"),
        (["--trace", "missing.swf"], "cannot read missing.swf"),
        (["--trace", TRACE, "--clients", 2], "--clients describes made-up tasks"),
        (["--column", "cost=x"], "give the file with --trace"),
        (["--trace", TRACE, "--column", "price=x"], "must be arrival=NAME, cost=NAME or client"),
        (["--trace", TRACE, "--column", "cost=a", "--column", "cost=b"], "two columns for cost"),
    ],
)
def test_bad_input_gets_one_line(words, message):
    assert message in bondwork("simulate", *words).refusal


@pytest.mark.slow
def test_studies_draws_four_figures_whose_numbers_simulate_repeats(tmp_path):
    found = result("studies", "--groups", 2, "--seed", 5, "--out", tmp_path / "new")
    assert json.loads((tmp_path / "new" / "studies.json").read_text()) == found
    assert list(found["studies"]) == ["alpha-beta", "confirm-time", "budget", "fund"]
    for name in found["studies"]:
        assert (tmp_path / "new" / f"study-{name}.png").read_bytes().startswith(b"\x89PNG")
    flags = "--groups 2 --seed 5 --policy shared --clients 5 --deposit 24576"
    assert found["studies"]["fund"][-1].items() <= result("simulate", *flags.split()).items()


def test_studies_without_matplotlib_names_the_install_command(tmp_path):
    hide = (
        "import runpy, sys; sys.modules['matplotlib'] = None; "
        "runpy.run_module('bondwork', run_name='__main__')"
    )
    command = [sys.executable, "-c", hide, "studies", "--out", tmp_path / "new"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert 'pip install ".[plot]"' in Ran(done.returncode, done.stdout, done.stderr).refusal
    assert not (tmp_path / "new").exists()


def test_studies_refuses_a_file_as_its_folder():
    assert "cannot make the folder" in bondwork("studies", "--out", TRACE).refusal


def test_a_trace_says_which_columns_it_used(tmp_path):
    trace = tmp_path / "jobs.csv"
    trace.write_text("at,took_ms,team\n0,2000,red\n")
    words = ("simulate", "--trace", trace, "--column", "arrival=at", "--column", "cost=took_ms")
    text = bondwork(*words).out
    assert "arrival from 'at', cost from 'took_ms' (in milliseconds), and one client" in text
    found = result(*words)
    assert found["columns"] == {"arrival": "at", "cost": "took_ms", "client": None}
    assert found["delay_parts"]["compute"] == 2
    (note,) = found["notes"]
    assert "'team'" in note and note in text


def test_comparing_policies_on_a_trace_gives_intervals_and_says_what_it_cannot_rank(tmp_path):
    # Jobs that never meet, so that every policy treats them alike.
    trace = tmp_path / "jobs.csv"
    trace.write_text("arrival,cost\n0,10\n1000,10\n2000,10\n")
    words = ("simulate", "--trace", trace, "--policy", "all")
    found = result(*words)
    assert found["groups"] == 30 and found["policies"]["shared"]["confidence_95"]["mean_delay"]
    assert found["ranking"]["mean_delay"]["best"] is None
    assert len(found["ranking"]["mean_delay"]["undecided"]) == 6
    assert "These runs cannot rank" in bondwork(*words).out
    assert "One run cannot rank" in bondwork(*words, "--groups", 1).out


def test_a_clear_difference_is_ranked():
    ranking = result("simulate", "--policy", "all", "--groups", 5)["ranking"]
    assert ranking["wage_per_budget"]["best"] == "sequential"
