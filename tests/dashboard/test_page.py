"""The exported page, in Chromium."""

import re
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from bondwork._dashboard import export
from bondwork.testing import ScriptedEscrow
from tests.dashboard import story
from tests.dashboard.reading import chip, numbers, rows, short, tile
from tests.support.raw_escrow import RawEscrow


@pytest.fixture(scope="module")
def story_file(played, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "story.html"
    export(played.escrow, path)
    return path


@pytest.fixture
def shown(page, story_file):
    page.goto(story_file.as_uri())
    return page


@pytest.fixture
def visit(page, tmp_path):
    def visit(stage):
        export(stage.escrow, tmp_path / "page.html")
        page.goto((tmp_path / "page.html").as_uri())

    return visit


def test_the_file_stands_alone(page, story_file, rpc):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(story_file.as_uri())
    expect(tile(page, "Tasks")).to_have_text("12")
    expect(page.locator("#status")).to_contain_text("Snapshot")
    assert requested == [story_file.as_uri()]
    assert rpc.removeprefix("http://") not in story_file.read_text()


def test_earnings_slashes_audits_and_deadlines(shown, played):
    client, server, auditor = map(short, played.parties)
    assert rows(shown, "parties") == [
        [client, "client", "12", "7.000", "7.000", "0", "0", "11.000", "89.000"],
        [server, "server", "12", "4.000", "0", "7.000", "−3.000", "4.000", "33.000"],
        [auditor, "auditor", "12", "3.000", "0", "0", "3.000", "0", "3.000"],
    ]
    slashes = [row[:3] for row in rows(shown, "slashes")]
    assert slashes == [["#4", server, "already taken"], ["#3", server, "7.000"]]
    expect(tile(shown, "Audits drawn")).to_have_text("2")
    expect(shown.locator("#tiles")).to_contain_text("2 expected · 4 other audits")
    assert [row[1:] for row in rows(shown, "deadlines")] == [
        ["Server to release", server, "#8"],
        ["Auditor to answer", auditor, "#12"],
        ["Client to reveal", client, "2 tasks"],
    ]
    due = [re.compile(text) for text in ("^3 h.* overdue$", "^in (29|30) min", "^in (1|2) d")]
    expect(shown.locator("#deadlines .badge")).to_have_text(due)
    expect(shown.locator("#deadlines-summary")).to_contain_text("1 overdue · 1 within an hour")


def test_every_digit_of_money_can_be_seen(shown):
    free = tile(shown, "Free")
    expect(free).to_have_text("125.00 ether")
    expect(free.locator("span")).to_have_attribute("title", "125.000000000000000125")
    shown.get_by_label("Every digit").check()
    expect(free).to_have_text("125.000000000000000125 ether")
    assert rows(shown, "parties")[1][6] == "−3.000000000000000003"


def test_a_metered_bundle_shows_its_ceilings_its_bill_and_its_steps(page, visit, rpc):
    with ScriptedEscrow(rpc) as escrow:
        bounds = {"max_wage": "9 ether", "max_fee": "3 ether", "min_fee": "1 ether"}
        billed, _ = (escrow.submit_metered(**bounds) for _ in range(2))
        escrow.release_metered(billed, wage="4 ether", fee="2 ether", wrong=True)
        escrow.verdict(billed)
        visit(SimpleNamespace(escrow=escrow._escrow))

    expect(page.locator("#tiles")).to_contain_text("0 expected · 1 other audit")
    page.select_option("#reason", "metered")
    (row,) = rows(page, "tasks")
    assert row[1:3] + row[5:8] == ["Slashed", "Metered", "9.000", "4.000", "2.000"]
    page.locator("#slashes").get_by_text("#1").click()
    steps = ["as a metered bundle", "Billed by the server", "The auditor disagreed"]
    expect(page.locator(".timeline b")).to_contain_text(steps)
    amounts = {"Wage ceiling": 9, "Fee ceiling": 3, "Fee floor": 1, "Wage": 4, "Audit fee": 2}
    for name, ether in (amounts | {"Deposit": 2, "Deposit taken": 2}).items():
        expect(page.locator(f"dialog dt:text-is('{name}') + dd")).to_have_text(f"{ether} ether")


def test_filters(shown, played):
    assert numbers(shown) == list(range(12, 0, -1))
    chip(shown, "Slashed").click()
    assert numbers(shown) == [4, 3]
    chip(shown, "All").click()
    shown.select_option("#reason", "challenged")
    assert numbers(shown) == [12, 4, 3]
    expect(chip(shown, "Slashed")).to_have_text("Slashed 2")
    shown.select_option("#reason", "")
    found = {
        " #7 ": [7],
        played.transactions[3].upper(): [2, 1],
        short(played.parties.auditor): list(range(12, 0, -1)),
        played.accounts[9]: [],
        "<b>(.*": [],
    }
    for query, expected in found.items():
        shown.fill("#search", query)
        assert numbers(shown) == expected
    expect(shown.locator("#tasks .empty")).to_have_text("No task passes these filters.")
    shown.locator("#deadlines").get_by_text("2 tasks").click()
    assert numbers(shown) == [11, 10]


def test_a_tasks_history_names_its_transactions_and_has_a_link(shown, played):
    shown.locator("#slashes").get_by_text("#3").click()
    steps = ["Submitted", "Released", "Challenged", "The auditor disagreed"]
    expect(shown.locator(".timeline b")).to_contain_text(steps)
    expect(shown.locator(".timeline code")).to_have_text(played.transactions[7:11])
    expect(shown.locator("dt:text-is('Cost') + dd")).to_have_text("0.000000000000000001 ether")
    shown.reload()
    expect(shown.locator("dialog h2")).to_have_text("Task 3Slashed")
    shown.keyboard.press("Escape")
    expect(shown.locator("dialog")).to_be_hidden()
    shown.locator("#slashes").get_by_text("#3").click()
    expect(shown.locator("dialog")).to_be_visible()


def test_the_charts_give_their_figures_under_the_pointer(shown):
    for chart, figures in {
        "#locked": ["Free125.00", "Locked for wages and fees11.00", "Locked in deposits4.000"],
        "#audits": ["Drawn2", re.compile("Expected2 ±")],
    }.items():
        width = shown.locator(chart).bounding_box()["width"]
        shown.hover(chart, position={"x": width - 2, "y": 60})
        expect(shown.locator(f"{chart} .tip p")).to_have_text(figures)


def test_a_tokens_symbol_stays_text_and_fits_a_phone(page, visit, rpc):
    stage = RawEscrow(rpc, symbol="</script><img src=x>\u202e$data<!-")
    story.play(stage)
    page.set_viewport_size({"width": 360, "height": 740})
    visit(stage)
    page.get_by_label("Every digit").check()
    text = "125,000,000,000,000.000125 </script><img src=x>\\u202e$data<!-"
    expect(tile(page, "Free")).to_have_text(text)
    expect(page.locator("#identity")).to_contain_text(stage.escrow.asset.token)
    expect(page.locator("img")).to_have_count(0)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert all(part.bounding_box()["width"] > 320 for part in page.locator("section").all())


def test_an_empty_escrow_says_so(page, visit, rpc):
    visit(RawEscrow(rpc))
    expect(tile(page, "Tasks")).to_have_text("0")
    expect(page.locator("section .empty")).to_have_count(6)


def test_many_tasks_are_paged_and_sorted_exactly(page, visit, stage):
    # As floats these budgets are all equal.
    stage.submit([(1, 1, 10**18 + (7 * n) % 45) for n in range(45)])
    visit(stage)
    assert numbers(page) == list(range(45, 25, -1))
    for _ in range(2):
        page.get_by_role("button", name="Next").click()
    assert numbers(page) == [5, 4, 3, 2, 1]
    expect(page.get_by_role("button", name="Next")).to_be_disabled()
    page.get_by_role("button", name="Budget").click()
    by_budget = sorted(range(1, 46), key=lambda number: (7 * (number - 1)) % 45)
    assert numbers(page) == by_budget[::-1][:20]
    page.get_by_role("button", name="Budget").click()
    assert numbers(page) == by_budget[:20]


def test_a_brief_peak_is_drawn_and_does_not_last(page, visit, stage):
    def idle():
        stage.node.request("anvil_mine", 150)
        stage.fund(stage.parties.client, 1)

    idle()
    stage.refund(stage.submit([story.EVEN_ODDS]))
    idle()
    page.set_viewport_size({"width": 360, "height": 740})
    visit(stage)
    outline = page.locator("#locked .area.escrowed").get_attribute("points")
    corners = [tuple(map(float, corner.split(","))) for corner in outline.split()]
    floor = max(y for _, y in corners)
    raised = [x for x, y in corners if y < floor]
    assert 0 < max(raised) - min(raised) <= 4


@pytest.mark.parametrize("every_digit", [False, True])
def test_a_phone_shows_each_partys_net_without_scrolling(shown, every_digit):
    shown.set_viewport_size({"width": 320, "height": 640})
    # The charts take their new width in the next frame.
    shown.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    shown.get_by_label("Every digit").set_checked(every_digit)
    nets = shown.locator("#parties td[data-column='Net']")
    expect(nets).to_have_text([re.compile(text) for text in ("^0$", "^−3.000", "^3.000")])
    for net in nets.all():
        box = net.bounding_box()
        assert box["x"] >= 0 and box["x"] + box["width"] <= 320
    assert shown.locator("#parties .scroll").evaluate("e => e.scrollWidth <= e.clientWidth")


def test_a_wage_above_its_budget_is_explained(page, visit, stage):
    # As floats, the first wage would equal its budget.
    budget = 2 * 10**18
    stage.release(stage.submit([(1, 1, budget)] * 3), [budget + 1, budget, 1], [10**18])
    stage.submit([story.NO_ODDS])
    visit(stage)
    expect(page.locator("#tasks tr:has(.star) a")).to_contain_text(["#1"])
    expect(page.locator("#tasks .star")).to_have_count(1)
    expect(page.locator("#tasks .footnote")).to_contain_text("pool their budgets")
    page.locator("#tasks tr:has(.star) a").click()
    expect(page.locator("dialog .footnote")).to_contain_text("above its task's budget")
    page.keyboard.press("Escape")
    page.fill("#search", "#2")
    expect(page.locator("#tasks .footnote")).to_have_count(0)
