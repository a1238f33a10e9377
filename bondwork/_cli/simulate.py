"""Simulate a server that releases tasks under a policy, and measure delays and wages.

The defaults are the paper's setting. Time and money share one unit, since a task's cost is its run
time: τ, the mean gap between arrivals, or seconds with --trace. No chain is needed.
"""

import argparse
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from allocator import Parallel
from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_TASKS
from bondwork._base.log import log
from bondwork._base.policies import POLICY_NAMES, make_policy
from bondwork._base.values import number, whole
from bondwork._cli.options import add_encoding, add_flag, add_json, print_json
from bondwork._simulation import report
from bondwork._simulation.columns import ROLES, parse_column
from bondwork._simulation.simulator import Arrival, Summary, Terms, Workload, simulate
from bondwork._simulation.traces import Trace, read_trace

EXAMPLE = """\
bondwork simulate --policy all
bondwork simulate --policy shared --deposit 3072 --clients 5 --json
bondwork simulate --policy all --trace examples/arrivals.csv --confirm-time 24
bondwork simulate --trace jobs.csv.gz --column arrival=created_at --column cost=exec_seconds"""

_MOST_TASKS = 1_000_000
_MOST_TASKS_IN_ALL = 10_000_000
_GROUPS = 50
_FEWEST_PASSES, _MOST_PASSES = 10, 30
_TASKS_IN_ALL_PASSES = 300_000
"""A comparison on a long trace makes fewer passes, so as to stay near this many tasks a policy."""
_TRACE_CONFIRM_TIME = 60.0
_TRACE_FUND_RATIO = 8 / 3
"""This is the fund over the largest audit cost, as in the paper: 768 over 288."""

_MADE_UP = {
    "tasks": (whole(1, _MOST_TASKS), "tasks in each group"),
    "clients": (whole(1, _MOST_TASKS), "clients that the tasks come from"),
    "cost": (number(1e-3, 1e6), "a regular task's cost"),
    "heavy_chance": (number(0, 1), "the chance that a task is heavy"),
    "heavy_ratio": (number(1, 1000), "a heavy task's cost over a regular one's"),
}
"""These flags describe made-up tasks, which a trace replaces."""


def configure(parser: argparse.ArgumentParser) -> None:
    flag = partial(add_flag, parser)
    parser.add_argument(
        "--policy",
        choices=(*POLICY_NAMES, "all"),
        default="parallel",
        help="how the server releases tasks; all compares them side by side (default: parallel)",
    )
    flag(
        "--alpha",
        number(0, 1),
        "parallel: release while at most this part is locked",
        Parallel.alpha,
    )
    flag(
        "--beta",
        number(0, 1),
        "parallel: the part of the free fund that audit costs fill",
        Parallel.beta,
    )
    flag(
        "--max-lot",
        whole(1, MAX_TASKS),
        f"most tasks under one deposit (default: {MAX_TASKS} for shared, 1 for static)",
    )
    flag(
        "--deposit",
        number(1e-6, 1e18),
        f"the server's whole fund (default: {Terms.fund:g}; "
        "with --trace, 8/3 of the largest audit cost)",
    )
    flag(
        "--confirm-time",
        number(0, 1e9),
        f"time for the chain to settle a task (default: {Terms.confirm_time:g}; "
        f"with --trace, {_TRACE_CONFIRM_TIME:g})",
    )
    flag("--budget-ratio", number(1, 1000), "a task's budget over its cost", Terms.budget_ratio)
    flag("--audit-ratio", number(1e-3, 1000), "an audit's cost over the task's", Terms.audit_ratio)
    for name, (read, help) in _MADE_UP.items():
        flag(f"--{name.replace('_', '-')}", read, f"{help} (default: {getattr(Workload, name):g})")
    flag(
        "--spread",
        number(0, 5),
        "standard deviation over mean of made-up costs and of the confirmation time",
        0.0,
    )
    flag(
        "--groups",
        whole(1, 100_000),
        f"independent runs to average (default: {_GROUPS}; with --trace, 1, "
        f"or {_FEWEST_PASSES} to {_MOST_PASSES} for --policy all)",
    )
    flag("--seed", whole(0, 2**64 - 1), "the same seed gives the same result", 0)
    parser.add_argument(
        "--trace",
        type=Path,
        metavar="FILE",
        help="replay a job log: a CSV or .xlsx with the columns arrival, cost and (optionally) "
        "client, the output of Slurm's sacct, or a Standard Workload Format file, gzipped or not",
    )
    parser.add_argument(
        "--column",
        type=parse_column,
        action="append",
        default=[],
        metavar="ROLE=NAME",
        help="the trace's column for a role: arrival, cost (the run time) or client; "
        "give it once for each role",
    )
    add_encoding(parser)
    add_json(parser)


def run(args: argparse.Namespace) -> None:
    _check(args)
    source, trace = _source(args)
    terms = _terms(args, source)
    tasks = source.tasks if isinstance(source, Workload) else len(source)
    groups = args.groups or _default_groups(args, tasks)
    if tasks * groups > _MOST_TASKS_IN_ALL:
        raise BondworkError(
            f"{groups:,} groups of {tasks:,} tasks are more than the limit of "
            f"{_MOST_TASKS_IN_ALL:,} tasks in all: lower --groups"
        )

    # Before the run, which may be long.
    if trace and args.json:
        for note in trace.notes:
            log.warning("%s", note)
    elif trace:
        print(report.columns_line(trace.columns), *trace.notes, sep="\n", flush=True)

    names = POLICY_NAMES if args.policy == "all" else (args.policy,)
    summaries = {
        name: simulate(
            make_policy(name, args.alpha, args.beta),
            source,
            replace(terms, max_lot=_max_lot(name, args)),
            groups,
            args.seed,
        )
        for name in names
    }
    setting = {
        **(asdict(source) if isinstance(source, Workload) else {"trace": str(args.trace)}),
        "tasks": tasks,
        "groups": groups,
        "seed": args.seed,
        "fund": terms.fund,
        "confirm_time": terms.confirm_time,
        "budget_ratio": terms.budget_ratio,
        "audit_ratio": terms.audit_ratio,
        "spread": args.spread,
        "time_unit": "s" if args.trace else "τ",
        "skipped": trace.skipped if trace else 0,
    }
    if trace:
        titles = {role: column.title for role, column in trace.columns.items()}
        setting |= {"columns": dict.fromkeys(ROLES) | titles, "notes": trace.notes}
    if args.json:
        print_json(policy=args.policy, **setting, **_results(summaries, args))
    else:
        print(_text(summaries, setting))


def _check(args: argparse.Namespace) -> None:
    try:
        Parallel(args.alpha, args.beta)
    except ValueError as error:
        raise BondworkError(f"--{error}") from None
    least = 1 + args.audit_ratio / (1 + args.audit_ratio)
    if args.budget_ratio < least:
        raise BondworkError(
            f"--budget-ratio {args.budget_ratio:g} cannot pay for a task and its audits: "
            f"with --audit-ratio {args.audit_ratio:g} it must be at least {least:.6g}"
        )


def _source(args: argparse.Namespace) -> tuple[Workload | list[Arrival], Trace | None]:
    given = {name: value for name in _MADE_UP if (value := getattr(args, name)) is not None}
    if args.trace is None:
        if args.column:
            raise BondworkError("--column names a column of a trace: give the file with --trace")
        return Workload(**given, spread=args.spread), None
    if given:
        name = next(iter(given)).replace("_", "-")
        raise BondworkError(f"--{name} describes made-up tasks and cannot go with --trace")
    named: dict[str, str] = {}
    for role, title in args.column:
        if named.setdefault(role, title) != title:
            raise BondworkError(f"--column names two columns for {role}")
    trace = read_trace(args.trace, args.encoding, named)
    return trace.arrivals, trace


def _default_groups(args: argparse.Namespace, tasks: int) -> int:
    if args.trace is None:
        return _GROUPS
    if args.policy != "all":
        return 1
    return min(max(_TASKS_IN_ALL_PASSES // tasks, _FEWEST_PASSES), _MOST_PASSES)


def _terms(args: argparse.Namespace, source: Workload | Sequence[Arrival]) -> Terms:
    fund, confirm_time = Terms.fund, Terms.confirm_time
    if not isinstance(source, Workload):
        longest = max(arrival.cost for arrival in source)
        fund = _TRACE_FUND_RATIO * args.audit_ratio * longest
        confirm_time = _TRACE_CONFIRM_TIME
    return Terms(
        fund=args.deposit or fund,
        confirm_time=confirm_time if args.confirm_time is None else args.confirm_time,
        budget_ratio=args.budget_ratio,
        audit_ratio=args.audit_ratio,
        confirm_spread=args.spread,
    )


def _max_lot(policy: str, args: argparse.Namespace) -> int:
    defaults = {"shared": MAX_TASKS, "static": 1}
    return (args.max_lot or defaults[policy]) if policy in defaults else 1


def _results(summaries: dict[str, Summary], args: argparse.Namespace) -> dict[str, Any]:
    results = {
        name: {
            **({"alpha": args.alpha, "beta": args.beta} if name == "parallel" else {}),
            "max_lot": _max_lot(name, args),
            **report.as_json(summary),
        }
        for name, summary in summaries.items()
    }
    if args.policy != "all":
        return results[args.policy]
    return {"policies": results, "ranking": report.ranking_json(summaries)}


def _text(summaries: dict[str, Summary], setting: dict[str, Any]) -> str:
    unit, groups = setting["time_unit"], setting["groups"]
    first = next(iter(summaries.values()))
    runs = f"{groups:,} {'passes' if 'trace' in setting else 'groups'}"
    parts = [
        f"Tasks: {setting['tasks']:,}{f' in each of {runs}' * (groups > 1)}. "
        f"Fund: {setting['fund']:,.10g} {unit}. "
        f"Confirmation time: {setting['confirm_time']:,.10g} {unit}."
    ]
    notes = []
    if first.finished:
        parts.append(report.as_table(summaries, unit))
        notes.append(
            "± gives the 95% confidence interval."
            if groups > 1
            else "One run depends on which tasks the draws pick: --groups 20 shows by how much."
        )
        if len(summaries) > 1:
            notes += report.ranking_lines(summaries, groups)
    if first.rejected:
        notes.append(
            f"Tasks rejected because their audit cost exceeds the fund: {first.rejected:,}."
        )
    if setting["skipped"]:
        notes.append(f"Rows skipped for lack of a usable time: {setting['skipped']:,}.")
    return "\n\n".join([*parts, "\n".join(notes)])
