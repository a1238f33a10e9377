"""`bondwork dashboard` as a process, and its live page in Chromium."""

import subprocess
import sys
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from bondwork._base.errors import BondworkError
from bondwork._base.network.listen import listening
from bondwork._base.network.sessions import session_for
from bondwork._dashboard import export
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.routes import application
from bondwork._local.node import reserved_port
from tests.dashboard.provider import API_KEY, provider_for
from tests.dashboard.reading import chip, numbers, tile
from tests.dashboard.story import EVEN_ODDS, UNIT

COMMAND = [sys.executable, "-m", "bondwork", "dashboard"]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def port():
    with reserved_port() as port:
        yield port


@contextmanager
def dashboard(rpc, stage, port):
    flags = ["--rpc", rpc, "--escrow", stage.escrow.address, "--port", str(port)]
    with subprocess.Popen([*COMMAND, *flags], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()
    assert process.returncode == 0


def served(stage, port=0):
    """The routes alone, which start much sooner than a process."""
    feed = Feed(stage.escrow, 0)
    feed.catch_up()
    return listening(application(feed, "127.0.0.1"), port=port)


def test_the_page_follows_blocks_a_reorg_an_outage_and_a_restart(page, rpc, stage, port):
    status, notice = page.locator("#status"), page.locator("#notice")
    requested = set()
    page.on("request", lambda request: requested.add(request.url.partition("?")[0]))
    batch = stage.submit([EVEN_ODDS] * 2)
    with provider_for(rpc) as provider, dashboard(provider.url, stage, port) as url:
        assert url == f"http://127.0.0.1:{port}"
        page.goto(url)
        expect(status).to_have_text(f"Live · block {stage.node.block().number}")
        page.locator("#tasks").get_by_text("#1").click()

        fork = stage.node.request("evm_snapshot")
        stage.release(batch, [UNIT] * 2, [UNIT])
        expect(page.locator("dialog h2")).to_have_text("Task 1Released")
        stage.node.request("evm_revert", fork)
        stage.refund(batch)
        expect(page.locator(".timeline b")).to_contain_text(["Submitted", "Never released"])
        expect(page.locator(".timeline b")).to_have_count(2)
        page.get_by_role("button", name="Close").click()
        chip(page, "Submitted").click()

        provider.refuses = lambda method, params: True
        expect(notice).to_contain_text("The node is not answering")
        stage.submit([EVEN_ODDS])
        text = page.content() + session_for(url).get(f"{url}/data").text
        assert API_KEY not in text and "127.0.0.1" not in text
        expect(tile(page, "Tasks")).to_have_text("2")
        provider.refuses = lambda method, params: False
        expect(tile(page, "Tasks")).to_have_text("3")
        expect(notice).to_be_hidden()
        expect(chip(page, "Submitted")).to_be_focused()
        assert numbers(page) == [3]

    expect(status).to_have_text("Disconnected")
    stage.submit([EVEN_ODDS])
    with served(stage, port):
        expect(tile(page, "Tasks")).to_have_text("4")
    assert requested == {f"{url}/", f"{url}/data"}


def test_the_routes_are_local_and_read_only(stage):
    with served(stage) as url, session_for(url) as session:
        hosts = {"localhost:1": 200, "[::1]": 200, "[": 403, "": 403}
        hosts |= {"rebound.example": 403, "127.0.0.1.rebound.example:80": 403}
        for path in ("/", "/data"):
            statuses = {h: session.get(url + path, headers={"Host": h}).status_code for h in hosts}
            assert statuses == hosts
            assert session.post(url + path).status_code == 405
        for known in ("-1", "x", "²", "9" * 5000):
            assert session.get(f"{url}/data", params={"known": known}).status_code == 400
        assert "Access-Control-Allow-Origin" not in session.get(f"{url}/data").headers


def test_export_takes_its_settings_from_the_file(page, rpc, stage, tmp_path):
    stage.submit([EVEN_ODDS] * 3)
    stage.submit([EVEN_ODDS])
    settings = f'rpc = "{rpc}"\nescrow = "{stage.escrow.address}"\nconfirmations = 1'
    (tmp_path / "bondwork.toml").write_text(settings)
    printed = subprocess.check_output([*COMMAND, "--export", "a page.html"], text=True)
    assert printed == "The dashboard is in a page.html\n"
    page.goto((tmp_path / "a page.html").as_uri())
    expect(tile(page, "Tasks")).to_have_text("3")
    expect(page.locator("#status")).to_contain_text("1 confirmation")


def test_an_address_with_no_escrow_gets_one_line(rpc, stage):
    flags = ["--rpc", rpc, "--escrow", stage.accounts[9], "--port", "0"]
    done = subprocess.run([*COMMAND, *flags], capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert done.stderr.startswith("bondwork dashboard: there is no escrow at")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize(("name", "reason"), [(".", "not a regular file"), ("a/b", "no folder")])
def test_export_refuses_a_place_that_cannot_hold_the_file(stage, tmp_path, name, reason):
    with pytest.raises(BondworkError, match=reason):
        export(stage.escrow, tmp_path / name)
