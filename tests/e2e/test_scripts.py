"""The Brownie scripts, through `tools/brownie` as the README gives them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from eth_account import Account

from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._local.faucet import give
from bondwork._local.node import local_node
from tests.commands import ROOT


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy, so that the record of deployments and Brownie's networks are the test's own."""
    folder = tmp_path_factory.mktemp("project")
    for name in ("contracts", "scripts", "build/contracts"):
        if (ROOT / name).exists():
            shutil.copytree(ROOT / name, folder / name)
    shutil.copy(ROOT / "brownie-config.yaml", folder)
    for name in ("node_modules", "tools"):
        (folder / name).symlink_to(ROOT / name)
    return folder


def brownie(project, *words, **variables):
    cache = os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache")
    return subprocess.run(
        [sys.executable, "-m", "tools.run_brownie", *words],
        cwd=project,
        env={**os.environ, "HOME": str(project), "XDG_CACHE_HOME": cache, **variables},
        capture_output=True,
        text=True,
    )


def recorded(project):
    return json.loads((project / "deployments.json").read_text())["escrows"][-1]


def test_deploy_on_the_local_chain(project):
    done = brownie(project, "run", "deploy")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"Escrow {recorded(project)['escrow']} on chain 1337" in done.stdout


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


@pytest.mark.parametrize("policy", ["static", "sequential", "parallel", "shared"])
def test_a_scenario(project, policy):
    done = brownie(project, "run", policy, "main", "4", "--network", "local-anvil")
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"4 tasks, {policy} policy: 4 paid" in done.stdout
