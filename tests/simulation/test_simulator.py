"""The simulator against cases worked by hand, known figures and a second simulation."""

import math

import numpy as np
import pytest

from allocator import Parallel, Sequential, Shared, Static
from allocator._metrics import _ratio, _t_quantile, simulate
from allocator._policies import make_policy
from allocator._simulator import Terms, run_group
from allocator._workload import Arrival, Workload
from tests.simulation import reference

LOTS = Terms(max_lot=128)


def delay_and_wage(policy, groups, *, clients=1, seed=0):
    found = simulate(policy, Workload(clients=clients), LOTS, groups, seed).metrics
    return found["mean_delay"].value, found["wage_per_budget"].value


class Luck:
    """Stands in for the generator, to fix which tasks are audited."""

    def __init__(self, *draws):
        self.draws = np.array(draws)

    def random(self, count):
        return self.draws

    def lognormal(self, mean, sigma, count):
        return np.ones(count)


def test_the_four_parts_of_delay_on_a_case_worked_by_hand():
    # The first is computed at 42 and audited until 138; the fund is back at 140, then at 142.
    arrivals = [Arrival(10, 32, "a"), Arrival(11, 32, "a"), Arrival(12, 300, "a")]
    outcome = run_group(Sequential(), arrivals, Terms(), Luck(0, 0.99, 0.99))
    assert outcome.delays.tolist() == [[32, 0, 96, 2], [32, 97, 0, 2]]
    assert (outcome.duration, outcome.audited, outcome.rejected) == (132, 1, 1)
    assert (outcome.cost, outcome.budget) == (64, 160)
    assert outcome.wage == pytest.approx(2 * (80 - reference.fee(32, 80 + 768)))


def test_a_lot_has_one_audit_at_most_and_its_other_tasks_do_not_wait_for_it():
    outcome = run_group(Shared(), [Arrival(0, 32, "a")] * 3, LOTS, Luck(0.9, 0, 0))
    assert outcome.delays.sum(axis=1).tolist() == [34, 130, 34]
    assert (outcome.lots, outcome.duration) == (1, 130)


def test_a_lot_is_audited_as_often_as_its_chances_add_up_to():
    summary = simulate(Shared(), [Arrival(0, 32, "a")] * 20, Terms(max_lot=20), 1000, seed=1)
    fees = (1 - summary.metrics["wage_per_budget"].value) * 80 * summary.finished
    assert summary.audited == pytest.approx(fees / 96, rel=0.05)


@pytest.mark.parametrize(
    ("name", "known_delay", "known_wage"), [("sequential", 292, 0.937), ("parallel", 196, 0.865)]
)
def test_the_paper_defaults_agree_with_independent_simulations(name, known_delay, known_wage):
    delay, wage = delay_and_wage(make_policy(name), 200)
    assert delay == pytest.approx(known_delay, rel=0.1)
    assert wage == pytest.approx(known_wage, abs=0.01)
    other_delay, other_wage = reference.run(getattr(reference, name), 600, seed=0)
    assert delay == pytest.approx(other_delay, rel=0.1)
    assert wage == pytest.approx(other_wage, abs=0.003)


# With five clients the ratio is so near 0.8 that 200 groups can fall on either side of it.
@pytest.mark.parametrize(
    ("clients", "groups"), [(1, 200), pytest.param(5, 3000, marks=pytest.mark.deep)]
)
def test_shared_cuts_the_delay_of_parallel_by_a_fifth_and_earns_more(clients, groups):
    delay, wage = delay_and_wage(Shared(), groups, clients=clients)
    parallel_delay, parallel_wage = delay_and_wage(Parallel(), groups, clients=clients)
    assert delay <= 0.8 * parallel_delay
    assert wage > parallel_wage


@pytest.mark.parametrize("alpha", [0, 1e-9, 0.1, 0.3, 0.6, 0.9, 1])
def test_every_alpha_and_beta_finishes_every_task(alpha):
    for beta in (1e-300, 0.01, 0.125, 0.2, 0.3, 0.375, 0.5, 0.7, 0.9, 1):
        assert simulate(Parallel(alpha, beta), Workload(), Terms(), 2, seed=0).finished == 200


@pytest.mark.parametrize("policy", [Static(), Sequential(), Parallel(), Shared()], ids=repr)
def test_with_a_spread_every_task_finishes_or_is_rejected(policy):
    terms = Terms(fund=400, confirm_time=0.5, confirm_spread=1, max_lot=3)
    summary = simulate(policy, Workload(tasks=60, clients=3, spread=1), terms, 2, seed=0)
    assert summary.rejected > 0
    assert summary.finished + summary.rejected == 120
    assert sum(summary.delay_parts.values()) == pytest.approx(summary.metrics["mean_delay"].value)


def test_a_policy_that_strands_tasks_is_not_passed_off_as_a_result():
    class Idle:
        def choose(self, queue, **state):
            return []

    with pytest.raises(RuntimeError, match="never released 100 tasks"):
        simulate(Idle(), Workload(), Terms(), 1, seed=0)


def test_made_up_tasks_have_the_stated_distribution():
    plain = Workload(tasks=20_000, clients=5).draw(np.random.default_rng(0))
    assert {arrival.cost for arrival in plain} == {32, 96}
    assert {arrival.client for arrival in plain} == set(range(5))
    assert np.mean([arrival.cost for arrival in plain]) == pytest.approx(38.4, rel=0.02)
    assert plain[-1].time == pytest.approx(20_000, rel=0.03)
    spread = Workload(tasks=20_000, heavy_chance=0, spread=0.5).draw(np.random.default_rng(0))
    costs = [arrival.cost for arrival in spread]
    assert (np.mean(costs), np.std(costs)) == pytest.approx((32, 16), rel=0.03)


def test_intervals_cover_the_true_ratio_95_times_in_100():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(2000):
        below = rng.uniform(5, 15, size=8)
        value, margin = _ratio(2 * below + rng.normal(size=8), below)
        covered += abs(value - 2) <= margin
    assert 0.93 < covered / 2000 < 0.97


@pytest.mark.parametrize(("freedom", "tabled"), [(1, 12.706), (6, 2.447), (49, 2.010)])
def test_student_quantiles(freedom, tabled):
    assert math.isclose(_t_quantile(freedom), tabled, rel_tol=1e-3)
