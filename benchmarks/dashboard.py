"""How the dashboard slows from 1,000 tasks to 10,000, on a real chain and in Chromium."""

import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

from playwright.sync_api import Browser

from bondwork._base.text import table
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.page import render, to_json
from bondwork._local.node import local_node
from bondwork._protocol.ledger import Ledger
from tests.dashboard.chromium import CHROMIUM, chromium
from tests.support.raw_escrow import RawEscrow

FEW, MANY = 1_000, 10_000
REPEATS = 7
MOST_RATIO = 5

# Each is timed inside the page, up to and including the layout that it causes.
ACTIONS = {
    "filter by state": "find(turn % 2 ? '#states .paid' : '#states .chip').click()",
    "search": "find('#search').value = turn % 2 ? '0x1' : '0x';"
    " find('#search').dispatchEvent(new Event('input'))",
    "sort by an amount": "find('#tasks th.number button').click()",
    "redraw it all, as after a block": "find('#exact').click()",
}
_TIMED = """turn => {
    const find = (selector) => document.querySelector(selector), start = performance.now();
    %s;
    document.body.getBoundingClientRect();
    return performance.now() - start;
}"""
_OPENED = "performance.getEntriesByType('navigation')[0].domContentLoadedEventEnd"


def milliseconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return 1000 * (time.process_time() - start)


def ledger_alone(escrow: Escrow) -> None:
    ledger = Ledger()
    for _, event in read_events(escrow):
        ledger.apply(event)


def measure_feed(url: str, tasks: int, path: Path) -> dict[str, float]:
    """Fill a new escrow, read it, and export it to `path`."""
    stage = RawEscrow(url)
    stage.crowd(tasks)
    feed = Feed(stage.escrow, 0)
    figures = {
        "events into a bare ledger (ms)": milliseconds(partial(ledger_alone, stage.escrow)),
        "events into the dashboard (ms)": milliseconds(feed.catch_up),
    }
    whole = feed.update()
    if len(whole["tasks"]) != tasks:
        sys.exit(f"the dashboard has {len(whole['tasks'])} tasks, not {tasks}")
    figures["exported file (kB)"] = path.write_bytes(render(whole).encode()) / 1000
    stage.submit([(10**15, 10**15, 2 * 10**15)])
    feed.catch_up()
    news = feed.update(whole["epoch"], len(whole["events"]))
    return figures | {"update for one new task (bytes)": len(to_json(news))}


def measure_pages(browser: Browser, paths: list[Path]) -> dict[str, list[float]]:
    """The median milliseconds for each page. They take turns, so that noise falls on both alike."""
    with ExitStack() as stack:
        pages = [stack.enter_context(browser.new_page()) for _ in paths]
        times: dict[str, list[list[float]]] = {}
        for name, action in {"open the page": "", **ACTIONS}.items():
            times[name] = [[] for _ in pages]
            for turn in range(REPEATS):
                for page, path, record in zip(pages, paths, times[name], strict=True):
                    if not action or turn == 0:
                        page.goto(path.as_uri())
                    record.append(page.evaluate(_TIMED % action if action else _OPENED, turn))
    return {f"{name} (ms)": [*map(median, records)] for name, records in times.items()}


def main() -> int:
    if CHROMIUM is None:
        sys.exit("there is no chromium on the PATH")
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{tasks}.html") for tasks in (FEW, MANY)]
        with local_node("anvil") as url:
            few, many = map(partial(measure_feed, url), (FEW, MANY), paths)
        with chromium() as browser:
            in_page = measure_pages(browser, paths)
    figures = {name: [few[name], many[name]] for name in few} | in_page
    rows = [(name, f"{a:,.0f}", f"{b:,.0f}", f"{b / a:.1f}") for name, (a, b) in figures.items()]
    print(table(("", f"{FEW:,} tasks", f"{MANY:,} tasks", "ratio"), rows, "<>>>"))
    slow = [name for name, (a, b) in in_page.items() if b / a > MOST_RATIO]
    for name in slow:
        print(f"missed: {name} takes over {MOST_RATIO} times as long for ten times the tasks")
    return 1 if slow else 0


if __name__ == "__main__":
    sys.exit(main())
