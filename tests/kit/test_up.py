"""`bondwork up` and `bondwork.local()`, as a new user meets them."""

import os
import re
import signal
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
import requests

import bondwork
from bondwork._local.config_file import joined, users_part
from bondwork._local.install import executable
from bondwork._work.reference import FUEL_PER_SECOND
from tests.support.commands import BIN, await_text, background
from tests.support.commands import bondwork as run
from tests.support.processes import is_gone, until

OURS = 'rpc = "http://127.0.0.1:1"\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (folder := tmp_path / "my über folder").mkdir()
    monkeypatch.chdir(folder)
    (folder / "in.txt").write_text("0 100")
    return folder


@contextmanager
def up(folder, *flags):
    """Yields the process and what it has printed. Whatever ends it, no child may outlive it."""
    log = folder.parent / "up.log"
    with background([BIN / "bondwork", "up", *flags], log) as process:
        await_text(process, log, "is ready at")
        children = psutil.Process(process.pid).children(recursive=True)
        yield process, log.read_text()
    until(lambda: all(is_gone(child.pid) for child in children))
    assert "Traceback" not in log.read_text()


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def outcome():
    (task,) = run("submit", "primes-v1", "in.txt", "--json").json["tasks"]
    return task["receipt"]["outcome"]


def test_up_leaves_nothing_to_configure_and_nothing_behind(folder):
    with up(folder, "--node", "anvil") as (process, printed):
        assert outcome() in ("paid", "matched")
        assert (folder / "out/in.txt.out").read_text() == "25\n"
        status = run("status", "--json").json
        assert sum(status["tasks"].values()) == 1 and status["escrow"] in printed
        with bondwork.Executor() as executor:
            assert executor.submit("primes-v1", "0 10").result().output == b"4\n"
        assert "Bondwork" in requests.get(re.search(r"ready at (\S+)", printed)[1]).text
        assert "another `bondwork up` is running" in run("up").refusal
        assert run("status").status == 0
    assert process.returncode == 0
    assert names(folder) == ["in.txt", "out"]


@pytest.mark.slow
def test_a_file_of_the_users_own_is_left_alone(folder, monkeypatch):
    own = b"\xef\xbb\xbfrpc = 'http://127.0.0.1:1'\r\n"
    (folder / "bondwork.toml").write_bytes(own)
    with up(folder) as (_, printed):
        assert (folder / "bondwork.toml").read_bytes() == own
        (line,) = re.findall("export .*", printed)
        script = f"{line}\ncd ..\n'{BIN}/bondwork' submit primes-v1 '{folder}/in.txt'"
        subprocess.run(["sh", "-ec", script], check=True)
        assert (folder.parent / "out/in.txt.out").read_text() == "25\n"
    assert (folder / "bondwork.toml").read_bytes() == own


@pytest.mark.slow
def test_up_starts_again_however_the_last_one_ended_and_keeps_what_was_added(folder):
    file = folder / "bondwork.toml"
    with up(folder, "--node", "anvil") as (process, _):
        file.write_text(file.read_text() + "challenge = 1\n")
        process.kill()
        process.wait()
    with up(folder, "--node", "anvil", "--cheat", "1") as (process, _):
        assert outcome() == "slashed"
        process.send_signal(signal.SIGHUP)
        assert process.wait(60) == 0
    assert tomllib.loads(file.read_text()) == {"challenge": 1}
    with up(folder, "--node", "anvil", "--servers", "2") as (process, _):
        assert len(set(tomllib.loads(file.read_text())["server"])) == 2
        assert outcome() == "matched"
        process.terminate()
        assert process.wait(60) == 0
    assert not (folder / ".bondwork-up").exists()


def test_up_deletes_no_folder_that_it_did_not_make(folder):
    (folder / ".bondwork-up").mkdir()
    (folder / ".bondwork-up/notes").touch()
    assert "was not made by this command" in run("up").refusal
    assert names(folder / ".bondwork-up") == ["notes"]


@pytest.mark.parametrize(
    ("text", "theirs"),
    [
        (joined(OURS, ""), ""),
        (joined(OURS, "").strip(), ""),
        (joined("", "[client]\nmax-lot = 4\n"), "[client]\nmax-lot = 4\n"),
        (joined(OURS, "").replace(":1", ":2"), None),
        ("max-lot = 4\n" + joined(OURS, ""), None),
        (OURS, None),
        ("", None),
    ],
)
def test_only_lines_that_up_wrote_and_nobody_changed_count_as_its_own(text, theirs):
    assert users_part(text) == theirs


def test_local_gives_its_daemons_the_operators_settings(folder, monkeypatch):
    own = "[server]\nbase-price = 7\nallow-auditor = 'http://127.0.0.1:1'\n"
    (folder / "bondwork.toml").write_text(own)
    monkeypatch.setenv("BONDWORK_MAX_FUEL", "1h")
    monkeypatch.setenv("BONDWORK_CONFIG", str(folder / ".bondwork-up/bondwork.toml"))
    for version, most in (2, 3600 * FUEL_PER_SECOND), (1, 10**13):
        with bondwork.local(node="anvil", escrow_version=version) as market:
            urls = market.servers[0], market.auditor
            server, auditor = (requests.get(f"{url}/v1/offer").json() for url in urls)
        assert server["tariff"]["limits"]["fuel"] == auditor["tariff"]["limits"]["fuel"] == most
        assert server["tariff"]["base_price"] == 7 != auditor["tariff"]["base_price"]
        assert server["staking"]["auditors"] == [auditor["address"]]


def test_local_serves_a_bare_executor_and_puts_the_environment_back(folder, monkeypatch):
    monkeypatch.setenv("BONDWORK_RPC", "http://127.0.0.1:1")
    monkeypatch.setenv("BONDWORK_PRIVATE_KEY", "11" * 32)
    before = dict(os.environ)
    with bondwork.local(node="anvil") as market:
        with bondwork.Executor(challenge=1) as executor:
            result = executor.submit("primes-v1", "0 100").result()
        assert (result.output, result.receipt.outcome) == (b"25\n", "matched")
        assert run("status", "--json").json["address"] == market.client
        left_open = market.executor(challenge=1).submit("primes-v1", "0 10")
    assert left_open.result(0).output == b"4\n"
    assert dict(os.environ) == before
    assert names(folder) == ["in.txt"] and not market.config.parent.exists()
    with pytest.raises(requests.ConnectionError):
        requests.get(market.rpc)
    with pytest.raises(bondwork.BondworkError, match="closed"):
        market.executor()


@pytest.mark.slow
def test_markets_that_a_notebook_leaves_open_end_with_it(folder):
    program = (
        "import bondwork\n"
        "first, second = bondwork.local(node='anvil'), bondwork.local(node='anvil')\n"
        "first.close()\n"
        "print(int(bondwork.Executor().submit('primes-v1', '0 10').result().output))\n"
        "print(second.config)"
    )
    executable("anvil")  # A first use says on stderr that it installs the node.
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    count, config = done.stdout.splitlines()
    assert (done.returncode, done.stderr, count) == (0, "", "4")
    assert not Path(config).exists()


@pytest.mark.parametrize(
    "wrong", [{"servers": 0}, {"servers": 1.5}, {"cheat": 2}, {"node": "geth"}]
)
def test_local_refuses_a_wrong_argument_by_name(wrong):
    with pytest.raises(bondwork.BondworkError, match=f"^{next(iter(wrong))} must be"):
        bondwork.local(**wrong)
