"""Draw a study with matplotlib, as one panel for each of the paper's four metrics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bondwork._simulation.simulator import METRICS
from bondwork._simulation.studies import ALPHAS, Curve, Study

_PANELS = (
    "Mean delay (τ): lower is better",
    "Wage / budget",
    "Wage / cost",
    "Wage / τ",
)
_AXES = {
    "beta": ("α and β of parallel releasing", "β"),
    "confirm_time": ("Confirmation time", "confirmation time (τ)"),
    "budget_ratio": ("Clients' budgets", "budget / cost"),
    "fund": ("The server's fund", "fund (τ)"),
}
_DOUBLING = ("confirm_time", "fund")

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers serve in grey print.
_POLICY_STYLES = {
    "sequential": ("#009E73", "s"),
    "parallel": ("#0072B2", "o"),
    "shared": ("#D55E00", "D"),
}
_ALPHA_STYLES = dict(
    zip(
        ALPHAS,
        [("#999999", "v"), ("#CC79A7", "^"), ("#56B4E9", "s"), _POLICY_STYLES["parallel"]],
        strict=True,
    )
)


def draw(study: Study, curves: Sequence[Curve], groups: int, path: Path) -> None:
    title, label = _AXES[study.varies]
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    figure.suptitle(f"{title} ({groups:,} groups of 100 tasks; bands are 95% intervals)")
    for axes, metric, heading in zip(figure.subplots(2, 2).flat, METRICS, _PANELS, strict=True):
        for curve in curves:
            _draw_curve(axes, study, curve, metric)
        if study.varies in _DOUBLING:
            axes.set_xscale("log", base=2)
        axes.set_xticks(study.values, [f"{value:,g}" for value in study.values])
        axes.set_xlabel(label)
        axes.set_title(heading, loc="left", fontsize=11)
        axes.grid(color="#e6e6e6")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    _scale_delay(figure.axes[0])
    handles, labels = figure.axes[0].get_legend_handles_labels()
    columns = 5 if study.varies == "beta" else 3
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)
    figure.savefig(path, dpi=110)


def _draw_curve(axes: Axes, study: Study, curve: Curve, metric: str) -> None:
    estimates = [summary.metrics[metric] for summary in curve.summaries]
    values = np.array([estimate.value for estimate in estimates])
    margins = np.array([estimate.margin or 0 for estimate in estimates])
    if curve.alpha is None:
        color, marker = _POLICY_STYLES[curve.policy]
        label = f"{curve.policy}, {curve.clients} client{'s' * (curve.clients > 1)}"
    else:
        color, marker = _ALPHA_STYLES[curve.alpha]
        label = f"α = {curve.alpha:g}"
    if study.varies == "beta" and curve.alpha is None:
        marker, label = "", "shared (has no α or β)"
    several = curve.clients > 1
    axes.plot(
        study.values,
        values,
        color=color,
        marker=marker,
        markersize=4.5,
        markerfacecolor="white" if several else color,
        linestyle="--" if several else "-",
        linewidth=1.2 if several else 1.8,
        label=label,
    )
    if not several:
        low, high = values - margins, values + margins
        axes.fill_between(study.values, low, high, color=color, alpha=0.15, linewidth=0)


def _scale_delay(axes: Axes) -> None:
    """Use a log scale where one policy's delays would flatten the others' against the axis."""
    low, high = axes.dataLim.intervaly
    if low > 0 and high > 5 * low:
        axes.set_yscale("log")
        steps = [step * 10**power for power in range(1, 5) for step in (1, 2, 3, 5)]
        ticks = [tick for tick in steps if low / 1.05 <= tick <= high * 1.05]
        axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.minorticks_off()
