"""Runs the demo's parties on the chain that Brownie is connected to."""

import sys

from brownie import web3

from bondwork._cli import main as bondwork


def play(policy: str, tasks: str, cheat: str) -> None:
    flags = ["--policy", policy, "--tasks", tasks, "--cheat", cheat]
    if status := bondwork(["demo", *flags, "--rpc", web3.provider.endpoint_uri]):
        sys.exit(status)
