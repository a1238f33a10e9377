"""Runs the demo's parties on the chain that Brownie is connected to."""

import sys

from brownie import web3

from bondwork._cli import main as bondwork


def node_url() -> str:
    return str(getattr(web3.provider, "endpoint_uri", ""))


def play(policy: str, tasks: str, cheat: str) -> None:
    flags = ["--policy", policy, "--tasks", tasks, "--cheat", cheat]
    if status := bondwork(["demo", *flags, "--rpc", node_url()]):
        sys.exit(status)
