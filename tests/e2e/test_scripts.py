"""Plain `brownie` and its scripts, as docs/brownie.md gives them."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from eth_account import Account

from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._local.faucet import give
from bondwork._local.node import local_node
from tests.support.commands import ROOT, shell_environment


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy, so that the record of deployments and Brownie's networks are the test's own."""
    folder = tmp_path_factory.mktemp("project")
    for name in ("contracts", "scripts", "tests/contracts", "build/contracts", "build/harnesses"):
        if (ROOT / name).exists():
            shutil.copytree(ROOT / name, folder / name)
    for name in ("brownie-config.yaml", "brownie_hooks.py"):
        shutil.copy(ROOT / name, folder)
    for name in ("benchmarks", "node_modules", "tools"):
        (folder / name).symlink_to(ROOT / name)
    return folder


def brownie(project, *words, typed="", **variables):
    """With nothing set up but the environment, and the project as the user's home."""
    cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    environment = shell_environment() | {"HOME": str(project), "XDG_CACHE_HOME": cache}
    environment.pop("SOLCX_BINARY_PATH", None)
    return subprocess.run(
        ["brownie", *words],
        cwd=project,
        env={**environment, **variables},
        input=typed,
        capture_output=True,
        text=True,
    )


def printed(done):
    """Both streams, without colours. The console gives its answers on stderr."""
    text = re.sub(r"\x1b\[[\d;]*m", "", done.stdout + done.stderr)
    assert done.returncode == 0 and "Traceback" not in text, text
    return text


def test_the_walkthrough_pays_one_server_and_slashes_another(project):
    text = printed(brownie(project, "run", "walkthrough"))
    # The first task is drawn now and then, which costs the client a fee but changes no wage.
    assert re.findall(r"server (\d\.\d+) ether", text) == ["1.0000", "1.0161", "0.6095"]
    assert "the auditor finds 150, so the server is slashed 0.4065 ether" in text
    assert "The escrow holds 0.0000 ether" in text


STILL_ASKING = """
from threading import Thread
from brownie import web3

def ask():
    while True:
        web3.eth.block_number

def main():
    Thread(target=ask, daemon=True).start()
"""


@pytest.mark.slow
def test_a_thread_that_still_asks_the_node_does_not_spoil_a_scripts_end(project):
    (project / "scripts/asking.py").write_text(STILL_ASKING)
    assert "Exception" not in printed(brownie(project, "run", "asking"))


@pytest.mark.slow
def test_the_console_session_of_the_manual_gives_its_answers_on_ganache(project):
    page = (ROOT / "docs/brownie.md").read_text()
    session = re.search(r"```pycon\n(.*?)```", page, re.DOTALL)[1].splitlines()
    typed = [line.removeprefix(">>> ") for line in session if line.startswith(">>> ")]
    text = printed(brownie(project, "console", typed="\n".join([*typed, "exit()", ""])))
    answers = [line for line in session if not line.startswith(">>> ")]
    assert len(answers) > 2 and all(answer in text for answer in answers), text
    assert "Error" not in text


@pytest.mark.slow
def test_brownie_test_runs_the_contract_tests_on_ganache(project):
    text = printed(brownie(project, "test", "-k", "test_a_cheat_is_challenged_and_slashed"))
    assert "1 passed" in text and "tests/contracts" in text


@pytest.mark.slow
def test_compile_needs_no_download_and_leaves_the_users_settings_alone(project, tmp_path):
    for name in ("contracts", "tests", "home"):
        (tmp_path / name).mkdir()
    (tmp_path / "contracts/Small.sol").write_text("pragma solidity 0.8.30;\ncontract Small {}\n")
    for name in ("brownie-config.yaml", "brownie_hooks.py"):
        shutil.copy(project / name, tmp_path)
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    home = tmp_path / "home"
    printed(brownie(tmp_path, "networks", "list", HOME=str(home)))
    settings = {path: path.read_bytes() for path in home.rglob("*.yaml")}

    printed(brownie(tmp_path, "compile", HOME=str(home)))
    built = json.loads((tmp_path / "build/contracts/Small.json").read_text())
    assert built["compiler"]["version"].startswith("0.8.30") and built["bytecode"]
    printed(brownie(tmp_path, "console", typed="exit()\n", HOME=str(home)))
    assert settings and settings == {path: path.read_bytes() for path in home.rglob("*.yaml")}
    assert not list(home.rglob("solc*"))


def recorded(project):
    return json.loads((project / "deployments.json").read_text())["escrows"][-1]


def test_deploy_on_the_local_chain(project):
    done = brownie(project, "run", "deploy")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Escrow {recorded(project)['escrow']} on chain 1337" in done.stdout


@pytest.mark.slow
def test_deploy_on_a_network_that_brownie_takes_for_live(project):
    with local_node("anvil", flags=["--chain-id", "11155111"]) as url:
        brownie(project, "networks", "add", "Ethereum", "own", f"host={url}", "chainid=11155111")
        account, node = Account.create(), Node(url)
        give(node, {account.address: 10**18})
        key = account.key.hex()
        done = brownie(project, "run", "deploy", "--network", "own", BONDWORK_PRIVATE_KEY=key)
        assert done.returncode == 0, done.stdout + done.stderr
        assert key not in done.stdout + done.stderr
        assert Escrow(node, recorded(project)["escrow"]).chain_id == 11155111
        assert node.nonce(account.address, "latest") == 1


@pytest.mark.parametrize(
    "policy",
    [
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("static", "sequential", "parallel")
        ),
        "shared",
    ],
)
def test_a_scenario(project, policy):
    done = brownie(project, "run", policy, "main", "4", "--network", "local-anvil")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"4 tasks, {policy} policy: 4 paid" in done.stdout
