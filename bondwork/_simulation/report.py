"""Write a simulation's summary as JSON and as a table."""

from collections.abc import Mapping

from bondwork._base.text import table
from bondwork._files.numbers import quoted
from bondwork._simulation.columns import Column
from bondwork._simulation.ranking import Ranking, rank
from bondwork._simulation.simulator import DELAY_PARTS, METRICS, Estimate, Summary

_RANKED = {"mean_delay": "Mean delay, shortest first", "wage_per_budget": "Wage, highest first"}


def as_json(summary: Summary) -> dict[str, object]:
    """Give every figure. One that the run could not measure is null."""
    found = summary.metrics
    return {
        **{name: found[name].value if found else None for name in METRICS},
        "p95_delay": summary.p95_delay,
        "delay_parts": {part: summary.delay_parts.get(part) for part in DELAY_PARTS},
        "confidence_95": {name: _interval(found[name]) if found else None for name in METRICS},
        "finished": summary.finished,
        "rejected": summary.rejected,
        "audited": summary.audited,
        "lots": summary.lots,
    }


def as_table(summaries: Mapping[str, Summary], unit: str) -> str:
    """Make a column for each policy. Each must have finished a task."""
    columns = [_cells(summary, unit) for summary in summaries.values()]
    rows = [(label, *(column[label] for column in columns)) for label in columns[0]]
    return table(("", *summaries), rows, "<" + ">" * len(columns))


def ranking_json(summaries: Mapping[str, Summary]) -> dict[str, object] | None:
    found = _rankings(summaries)
    return {name: {**r._asdict(), "best": r.best} for name, r in found.items()} or None


def ranking_lines(summaries: Mapping[str, Summary], groups: int) -> list[str]:
    if groups == 1:
        return ["One run cannot rank the policies."]
    lines = []
    for name, ranking in _rankings(summaries).items():
        lines.append(f"{_RANKED[name]}: {', '.join(ranking.order)}.")
        if pairs := ", ".join(f"{a} against {b}" for a, b in ranking.undecided):
            lines.append(f"  These runs cannot rank {pairs}: the intervals overlap.")
    return lines


def columns_line(columns: Mapping[str, Column]) -> str:
    used = (
        f"{role} from {quoted(column.title)}"
        + (f" (in {column.unit})" if role != "client" and column.seconds != 1 else "")
        for role, column in columns.items()
    )
    return f"Columns: {', '.join(used)}{'' if 'client' in columns else ', and one client for all'}."


def _rankings(summaries: Mapping[str, Summary]) -> dict[str, Ranking]:
    if not all(summary.finished for summary in summaries.values()):
        return {}
    return {
        name: rank(
            {policy: summary.metrics[name] for policy, summary in summaries.items()},
            lowest_first=name == "mean_delay",
        )
        for name in _RANKED
    }


def _cells(summary: Summary, unit: str) -> dict[str, str]:
    delay, per_budget, per_cost, per_time = (summary.metrics[name] for name in METRICS)
    return {
        f"mean delay ({unit})": _with_margin(delay, 1),
        **{f"  {part}": f"{mean:,.1f}" for part, mean in summary.delay_parts.items()},
        f"p95 delay ({unit})": f"{summary.p95_delay:,.1f}",
        "wage / budget": _with_margin(per_budget, 4),
        "wage / cost": _with_margin(per_cost, 3),
        f"wage / {unit}": _with_margin(per_time, 2),
        "tasks finished": f"{summary.finished:,}",
        "tasks audited": f"{summary.audited:,}",
        "lots": f"{summary.lots:,}",
    }


def _with_margin(estimate: Estimate, places: int) -> str:
    value, margin = estimate
    return f"{value:,.{places}f}" + ("" if margin is None else f" ± {margin:,.{places}f}")


def _interval(estimate: Estimate) -> list[float] | None:
    value, margin = estimate
    return None if margin is None else [value - margin, value + margin]
