"""Write a report as a table for people, as JSON for programs, and as CSV for spreadsheets."""

import csv
import io
import json
import re
from decimal import Decimal

from bondwork._base.amounts import format_amount
from bondwork._base.limits import MAX_TASKS
from bondwork._base.text import printable, table
from bondwork._plan.money import Scale
from bondwork._plan.report import Expected, Line, Report

# A spreadsheet set to another delimiter starts a cell in the middle of a name, too.
_FORMULA = re.compile(r"(?:^|(?<=[,;\n]))(?=[ \"]{0,8}[=+\-@\uff1d\uff0b\uff0d\uff20])")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def as_table(report: Report) -> str:
    """Show the tasks, each client's share of the fund, and the comparisons."""
    scale = report.request.scale
    parts = [
        _task_table(report),
        table(
            ("client", "share of the fund"),
            [(client, scale.show(share)) for client, share in report.fund_shares.items()],
            "<>",
        ),
        _comparison_table(report),
        _advice(report),
    ]
    return "\n\n".join(parts) + "\n"


def _task_table(report: Report) -> str:
    scale = report.request.scale
    unit = f" ({scale.unit})" if scale.unit else ""
    header = ("client", "task", "lot", *(name + unit for name in ("budget", "deposit", "wage")))
    rows = [
        (
            line.task.client,
            line.task.id,
            line.lot,
            *(
                format_amount(amount, scale.decimals, scale.decimals)
                for amount in (line.budget, line.deposit, line.wage)
            ),
            f"{100 * line.audit_probability:.4g}%",
        )
        for line in report.lines
    ]
    return table((*header, "audit chance"), rows, "<<>>>>>")


def _comparison_table(report: Report) -> str:
    scale = report.request.scale

    def figures(expected: Expected) -> tuple[str, str]:
        return f"{expected.audits:.6g}", scale.show(round(expected.audit_cost))

    names = {"equal": "equal split", "proportional": "in proportion to cost"}
    if report.max_lot > 1:
        names["without_lots"] = "best without lots"
    rows = [("this plan", *figures(report.expected), "")]
    for key, name in names.items():
        if other := report.others[key]:
            rows.append((name, *figures(other), f"{report.saving(other):.1%}"))
        else:
            rows.append((name, "fund too small", "", ""))
    return table(("", "expected audits", "their cost", "this plan saves"), rows, "<>>>")


def _advice(report: Report) -> str:
    show, least = report.request.scale.show, report.least_fund
    lines = [f"The smallest fund that would do is {show(least['plan'])}."]
    if report.max_lot > 1:
        lines.append(f"Without lots it would be {show(least['without_lots'])}.")
    if report.max_lot < MAX_TASKS and (lots := report.others["with_lots"]):
        saving = 1 - lots.audit_cost / report.expected.audit_cost
        if saving > 0 or least["with_lots"] < least["plan"]:
            lines.append(
                f"With --max-lot {MAX_TASKS}, audits would cost {max(saving, 0):.1%} less, "
                f"and a fund of {show(least['with_lots'])} would do."
            )
        else:
            lines.append("Larger lots would save nothing.")
    return "\n".join(lines)


def as_json(report: Report) -> str:
    """Write one object, in which every amount is a number with all of its digits."""
    scale = report.request.scale

    def figures(expected: Expected) -> dict[str, object]:
        cost = scale.value(round(expected.audit_cost))
        return {"expected_audits": expected.audits, "expected_audit_cost": cost}

    document = {
        "version": 1,
        "unit": "wei" if scale.unit else None,
        "fund": scale.value(report.request.fund),
        "max_lot": report.max_lot,
        **figures(report.expected),
        "compared": {
            name: other and {**figures(other), "saving": report.saving(other)}
            for name, other in report.others.items()
        },
        "smallest_fund": {name: scale.value(fund) for name, fund in report.least_fund.items()},
        "clients": [
            {"client": client, "fund_share": scale.value(share)}
            for client, share in report.fund_shares.items()
        ],
        "tasks": [_fields(line, scale) for line in report.lines],
    }
    return _json(document) + "\n"


def _json(value: object) -> str:
    """The standard encoder can write a `Decimal` only by way of a float."""
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}": {_json(item)}' for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_json, value)) + "]"
    return f"{value:f}" if isinstance(value, Decimal) else json.dumps(value)


def as_csv(report: Report) -> str:
    """Write one row a task, so that the result is a task file itself."""
    rows = [_fields(line, report.request.scale) for line in report.lines]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([_cell(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _FORMULA.sub("'", _CONTROL.sub(lambda match: printable(match[0]), value))
    return f"{value:f}" if isinstance(value, Decimal) else value


def _fields(line: Line, scale: Scale) -> dict[str, object]:
    return {
        "client": line.task.client,
        "task": line.task.id,
        "cost": scale.value(line.task.cost),
        "audit_cost": scale.value(line.task.audit_cost),
        "budget": scale.value(line.budget),
        "deposit": scale.value(line.deposit),
        "wage": scale.value(line.wage),
        "audit_probability": line.audit_probability,
        "lot": line.lot,
    }
