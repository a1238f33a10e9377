"""`bondwork plan`, from the file to what it prints."""

import csv
import gzip
import io
import json
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest

from allocator._tasks import Lot
from tests.allocator.cases import check_releases, exact_case
from tests.files.workbooks import workbook
from tests.support.commands import bondwork

EXAMPLE = Path(__file__).parents[2] / "examples" / "tasks.csv"
HEADER = "client,task,cost,audit_cost,budget\n"
HUNDRED = HEADER + "".join(f"A,{j},32,96,80\n" for j in range(100))


class Command:
    def __init__(self, folder):
        self.folder = folder

    def run(self, content, *flags, name="tasks.csv"):
        (self.folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return bondwork("plan", self.folder / name, "--deposit", *flags)

    def text(self, *words, **name):
        status, out, err = self.run(*words, **name)
        assert status == 0, err
        return out

    def json(self, *words, **name):
        return json.loads(self.text(*words, "--json", **name), parse_float=Decimal)

    def error(self, *words):
        return self.run(*words).refusal


@pytest.fixture
def plan(tmp_path):
    return Command(tmp_path)


def column(result, name):
    return [task[name] for task in result["tasks"]]


def test_small_plain_numbers_get_the_optimum_and_exact_totals(plan):
    result = plan.json(EXAMPLE.read_text(), 600)
    stakes = [float(task["budget"] + task["deposit"]) for task in result["tasks"]]
    assert stakes == pytest.approx([96.1091, 313.8909, 162.7948, 72.8040, 504.4012], abs=5e-5)
    assert sum(column(result, "deposit")) == 600
    assert sum(column(result, "budget")[:2]) == 300
    assert [client["fund_share"] for client in result["clients"]] == [110, 490]
    assert result["expected_audit_cost"] == Decimal("74.62704")
    assert (result["version"], result["unit"]) == (1, None)


@pytest.mark.parametrize(
    ("row", "fund", "wage"),
    [
        ("10,30,60", "30", "56.53311"),
        ("12.5,30,60", "30.000000001", "55.620192023"),
        ("0.001,0.003,0.006", "0.003", "0.005653311"),
        ("1000000,3000000,6000000", "3000000", "5653311"),
        ("10 wei,30,60", "30", "56"),
        ("10,30,60", "30 wei", "56"),
        ("10 gwei,30 Gwei,0.00000006 ETH", "30gwei", "56533119314"),
    ],
)
def test_the_precision_follows_the_amounts(plan, row, fund, wage):
    assert column(plan.json(f"{HEADER}A,a,{row}", fund), "wage") == [Decimal(wage)]


@pytest.mark.parametrize("seed", range(8))
def test_wei_stay_exact_and_pass_the_escrows_checks(plan, seed):
    tasks, fund = exact_case(seed, "huge" if seed % 2 else "tiny")
    tasks = [task._replace(max_lot=4) for task in tasks]
    rows = "".join(f"{t.client},{t.id},{t.cost},{t.audit_cost},{t.budget}\n" for t in tasks)
    result = plan.json(HEADER + rows, f"{fund} wei", "--max-lot", 4)
    releases = {}
    for number in set(column(result, "lot")):
        lines = [line for line in result["tasks"] if line["lot"] == number]
        members = [tasks[int(line["task"])] for line in lines]
        lot = Lot(members, [line["wage"] for line in lines], lines[0]["deposit"])
        releases.setdefault(members[0].client, []).append(lot)
    check_releases(tasks, fund, releases.values())


def test_a_clients_budget_is_the_sum_of_its_rows(plan):
    lumped = EXAMPLE.read_text().replace(",30,60", ",30,300").replace(",80,240\n", ",80,0\n")
    assert "transcode,40,80,0" in lumped
    assert plan.json(lumped, 600) == plan.json(EXAMPLE.read_text(), 600)


def test_every_format_gives_the_same_plan(plan):
    clean = f"{HEADER}Zoë,a,0.25 ether,0.5 ether,1 ether\nZoë,b,30 gwei,90 gwei,100 gwei\n"
    expected = plan.json(clean, "2 ether")
    assert column(expected, "cost") == [25 * 10**16, 30 * 10**9]
    excel = "Jobs;;;;\r\n" + clean.replace(",", ";").replace(".", ",").replace("\n", "\r\n;;;;\r\n")
    records = json.dumps(list(csv.DictReader(io.StringIO(clean))))
    for name, content in {
        "excel.csv": excel.encode("cp1252"),
        "unicode.txt": clean.replace(",", "\t").encode("utf-16"),
        "tasks.json": records.encode("utf-8-sig"),
        "stdin": records,
    }.items():
        assert plan.json(content, "2 ether", name=name) == expected
    cyrillic = clean.replace("Zoë", "Зоя").encode("cp1251")
    assert column(plan.json(cyrillic, "2 ether", "--encoding", "cp1251"), "client") == ["Зоя"] * 2


@pytest.mark.parametrize("flag", ["json", "csv"])
def test_the_output_is_a_task_file(plan, flag):
    output = plan.text(EXAMPLE.read_text(), 600, f"--{flag}")
    assert plan.text(output, 600, f"--{flag}", name=f"again.{flag}") == output


def test_the_savings_over_simple_splits(plan):
    result = plan.json(f"{HEADER}A,a,10,30,100\nA,b,40,30,100\n", 200)

    def bill(*stakes):
        return sum(
            (s - (s * s - 4 * k) ** 0.5) / 2 for s, k in zip(stakes, (300, 1200), strict=True)
        )

    for name, cost in {"equal": bill(200, 200), "proportional": bill(80, 320)}.items():
        other = result["compared"][name]
        assert float(other["expected_audit_cost"]) == pytest.approx(cost, abs=1e-5)
        assert float(other["saving"]) == pytest.approx(1 - bill(400 / 3, 800 / 3) / cost, abs=1e-6)


def test_what_lots_would_save_is_what_they_do_save(plan):
    alone, shared = plan.json(HUNDRED, 19200), plan.json(HUNDRED, 19200, "--max-lot", 100)
    assert alone["compared"]["with_lots"]["expected_audits"] == shared["expected_audits"]
    assert alone["expected_audits"] >= 70 * shared["expected_audits"]
    assert "With --max-lot 128, audits would cost 98.7% less" in plan.text(HUNDRED, 19200)


def test_the_smallest_fund_does_and_any_less_does_not(plan):
    smallest = plan.json(HUNDRED, 19200)["smallest_fund"]
    assert smallest["plan"] == smallest["without_lots"] == 9600
    fund = smallest["with_lots"]
    assert f"must be at least 9600, or {fund} with --max-lot 128" in plan.error(HUNDRED, fund)
    assert plan.json(HUNDRED, fund, "--max-lot", 128)["compared"]["equal"] is None
    assert "fund too small" in plan.text(HUNDRED, fund, "--max-lot", 128)
    less = fund - Decimal("0.00001")
    assert "the fund is short by 0.00001:" in plan.error(HUNDRED, less, "--max-lot", 128)


def test_no_lot_is_larger_than_the_escrow_takes(plan):
    rows = "".join(f"A,{j},32,96,80\n" for j in range(200))
    lots = column(plan.json(HEADER + rows, 10**6, "--max-lot", 1000), "lot")
    assert sorted(map(lots.count, set(lots))) == [72, 128]


def test_names_stay_text(plan):
    names = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=2", "a;=3", "b\n=4", "\x1b[2Jc", "e-mail, 2"]
    content = json.dumps(
        [{"client": "=A", "task": n, "cost": 1, "audit_cost": 3, "budget": 2} for n in names]
    )
    rows = list(csv.DictReader(io.StringIO(plan.text(content, 99, "--csv", name="t.json"))))
    safe = ["'=1+1", "'+1", "'-1", "'@SUM(A1)", "'=2", "a;'=3", "b\n'=4", "\\x1b[2Jc", "e-mail, 2"]
    assert [(row["client"], row["task"]) for row in rows] == [("'=A", name) for name in safe]
    assert "\x1b" not in plan.text(content, 99, name="t.json")
    assert column(plan.json(content, 99, name="t.json"), "task") == [n.strip() for n in names]


@pytest.mark.parametrize(
    ("rows", "fund", "words"),
    [
        ("", 99, "tasks.csv has no tasks"),
        ("A,a,0,30,60", 99, "row 2, column cost: must be more than zero"),
        ("A,a,10,-30,60", 99, "row 2, column audit_cost: must be more than zero"),
        ("A,a,10,30,-1", 99, "row 2, column budget: must not be negative"),
        ("A,a,inf,30,60", 99, "row 2, column cost: 'inf' is not a number"),
        ("A,a,10 btc,30,60", 99, "row 2, column cost: 'btc' is not a unit"),
        ("A,a,0.5 wei,30,60", 99, "column cost: '0.5 wei' is not a whole number of wei"),
        ("A,a,0.5,1 ether,2 ether", 99, "column cost: '0.5' is not a whole number of wei: other"),
        ("A,a,1,3,1e11 ether", 99, "column budget: '1e11 ether' is more than the limit"),
        ("A,a,1e-40,3,6", 99, "column cost: '1e-40' has more decimals than the limit"),
        (",a,10,30,60", 99, "row 2, column client: is empty"),
        ("A,a,10,30,60\nA,a,1,3,6", 99, "row 3, column task: 'A' already has 'a' in row 2"),
        ("A,a,10,30,17", 99, "client 'A' is short by 0.5: its budgets add up to 17, and its"),
        ("A,a,1 gwei,3 gwei,2 gwei", "2 gwei", "the fund is short by 1 gwei"),
        ("A,a,10,30,60", 0, "--deposit: must be more than zero"),
        ("A,a,10,30,60", "nan", "--deposit: 'nan' is not a number"),
        ("A,a,10,30,60", "1,000", "--deposit: '1,000' could be 1.000 or 1000"),
        ("A,a,10,30,60", "1e40", "--deposit is more than the limit"),
    ],
)
def test_bad_input_gets_one_clear_line(plan, rows, fund, words):
    assert words in plan.error(HEADER + rows, fund)


def test_runs_with_no_web3_on_a_terminal_that_knows_only_ascii():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bondwork", "plan", "/dev/stdin", "--deposit=9"],
        input=f"{HEADER}Zoë,a,1,3,2".encode(),
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    assert b"Zo\\xeb" in done.stdout
    assert b"numpy" in done.stderr
    assert b"web3" not in done.stderr


def test_a_workbook_or_a_gzipped_file_gives_the_plan_of_the_same_rows(plan):
    text = EXAMPLE.read_text()
    header, *rows = csv.reader(io.StringIO(text))
    saved = workbook([header, *([*row[:2], *map(float, row[2:])] for row in rows)])
    expected = plan.text(text, 600)
    assert plan.text(saved, 600, name="tasks.xlsx") == expected
    assert plan.text(gzip.compress(text.encode()), 600, name="tasks.csv.gz") == expected


def test_a_header_with_other_names_is_shown(plan):
    assert "row 1 has 'who', 'what'" in plan.error("who,what\nA,x\n", 600)


TWO = "A,x,10,30,60\nA,y,40,80,240\n"


@pytest.mark.parametrize(
    ("rows", "place"),
    [
        (TWO + "Total,2,50,110,300\n", "row 4, column client"),
        ("GRAND TOTAL,-,50,110,300\n" + TWO, "row 2, column client"),
        (TWO + "Summe,2,50.01,110,0\n", "row 4, column client"),
        (TWO + "A,Subtotal,50,110,300\nB,z,1,1,9\n", "row 4, column task"),
        ("B,z,1,1,9\nB Total,1,1,1,9\n" + TWO, "row 3, column client"),
    ],
)
def test_a_row_of_totals_is_refused(plan, rows, place):
    assert f"{place}: this is a row of totals" in plan.error(HEADER + rows, 6000)


@pytest.mark.parametrize(
    "rows",
    [
        TWO + "Total,drill,20,30,90\n",
        TWO + "B,z,50,110,300\n",
        TWO + "A,sum-3,50,110,300\n",
        "A,mean,10,30,60\nA,sum,10,30,60\n",
    ],
)
def test_a_task_that_only_resembles_a_total_is_planned(plan, rows):
    assert len(plan.json(HEADER + rows, 6000)["tasks"]) == rows.count("\n")


@pytest.mark.parametrize("max_lot", [1, 2, 4])
def test_equal_tasks_are_planned_alike(plan, max_lot):
    rows = "".join(f"A,{name},10,30,60\n" for name in "wxyz")
    found = plan.json(HEADER + rows, 600, "--max-lot", max_lot)
    assert set(column(found, "budget")) == {60} and len(set(column(found, "wage"))) == 1
    assert set(column(found, "deposit")) == {150 * max_lot}
