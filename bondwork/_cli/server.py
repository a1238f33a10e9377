"""Run a server: compute clients' tasks, and stake deposits from its balance on the results.

An auditor that you allow can take your whole fund, so allow only those that you trust.
It listens on port 8700 and, for the native coin, asks 0.0001 ether a task and 1000 gwei for a
million units of fuel, unless told otherwise.
"""

import argparse

from bondwork._base.log import warn
from bondwork._cli.daemon import DAEMON_SETTINGS, daemon_settings, serving
from bondwork._cli.options import add_settings
from bondwork._config.connect import connect
from bondwork._server.rules import rules_of
from bondwork._server.server import open_server

EXAMPLE = "bondwork server --keystore local/server.json --allow-auditor http://127.0.0.1:8701"
_OWN = (
    *("allow-auditor", "policy", "alpha", "beta", "deposit", "max-stake", "client-share"),
    *("max-audit-cost", "min-window", "max-window", "upload-rate", "allow-unmetered"),
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, (*_OWN, *DAEMON_SETTINGS))


def run(args: argparse.Namespace) -> None:
    settings = daemon_settings(args, "server")
    rules_of(settings)  # A mistake in them should not have to wait for the node.
    wallet, escrow = connect(settings, wait=True)
    with open_server(settings, wallet, escrow) as server, serving(server, settings, 8700):
        if not server.fund:
            warn("the fund is empty, so clients are turned away: see `bondwork fund` and --deposit")
