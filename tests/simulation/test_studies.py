"""`shared` against parallel releasing at every point of the studies."""

import pytest

from bondwork._simulation.studies import CLIENTS, STUDIES, run_study


@pytest.mark.deep
@pytest.mark.parametrize("study", STUDIES[1:], ids=lambda study: study.name)
def test_shared_is_no_slower_and_earns_no_less_at_any_point(study):
    curves = {
        (curve.policy, curve.clients): curve.summaries for curve in run_study(study, 500, seed=11)
    }
    for clients in CLIENTS:
        points = zip(
            study.values, curves["shared", clients], curves["parallel", clients], strict=True
        )
        for value, shared, parallel in points:
            ours, theirs = shared.metrics, parallel.metrics
            where = f"{study.varies} = {value}, {clients} clients"
            assert ours["mean_delay"].value <= theirs["mean_delay"].value, where
            assert ours["wage_per_budget"].value >= theirs["wage_per_budget"].value, where
