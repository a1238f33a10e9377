"""Run an auditor: re-execute the tasks that are drawn or challenged, and give verdicts.

It listens on port 8701 and, for the native coin, asks 0.0003 ether a task and 3000 gwei for a
million units of fuel, unless told otherwise.
"""

import argparse

from bondwork._auditor.auditor import open_auditor
from bondwork._cli.daemon import DAEMON_SETTINGS, daemon_settings, serving
from bondwork._cli.options import add_settings
from bondwork._config.connect import connect

EXAMPLE = "bondwork auditor --keystore local/auditor.json"


def configure(parser: argparse.ArgumentParser) -> None:
    own = ("allow-server", "keep-inputs", "keep-outputs", "max-window")
    add_settings(parser, (*own, *DAEMON_SETTINGS))


def run(args: argparse.Namespace) -> None:
    settings = daemon_settings(args, "auditor")
    wallet, escrow = connect(settings, wait=True)
    with open_auditor(settings, wallet, escrow) as auditor, serving(auditor, settings, 8701):
        pass
