"""Outsource real tasks on a local chain, and show how each was settled.

It deploys an escrow, and runs clients, a server and an auditor with throwaway keys. --seed fixes
the tasks and which of them a server cheats on. The draws are never seeded.
"""

import argparse
import sys
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import get_args

from bondwork._base.disk.writing import require_writable
from bondwork._base.limits import MAX_ITEMS, MAX_TASKS
from bondwork._base.policies import POLICY_NAMES
from bondwork._base.progress import ProgressBar
from bondwork._base.values import number, whole
from bondwork._cli.options import add_flag, add_json, print_json
from bondwork._config.settings import Settings
from bondwork._demo.run import play
from bondwork._demo.scenario import MAX_DEMO_ITEMS, Options, Scenario
from bondwork._local.cheat import Cheat
from bondwork._local.node import KINDS, local_node

EXAMPLE = "bondwork demo --policy parallel --tasks 40 --cheat 0.5"


def configure(parser: argparse.ArgumentParser) -> None:
    add, flag = parser.add_argument, partial(add_flag, parser)
    add("--policy", choices=POLICY_NAMES, help="how the server releases (default: %(default)s)")
    flag("--tasks", whole(1, MAX_DEMO_ITEMS), "in all (default: 12, or two bundles a client)")
    flag("--clients", whole(1, 20), "who share the tasks", Options.clients)
    flag("--cheat", number(0, 1), "the share of tasks cheated on", Options.cheat, "RATE")
    add(
        "--cheat-by",
        choices=get_args(Cheat),
        help="make up outputs, or bill twice or half the fuel of a bundle's items (default: fake)",
    )
    flag("--seed", whole(0, 2**64), "for the tasks and the cheating", Options.seed)
    flag("--max-lot", whole(1, MAX_TASKS), "tasks to a lot (default: 1; shared: 128)")
    flag(
        "--budget-ratio",
        number(0, 100),
        "each task's budget over its cost",
        Options.budget_ratio,
        "X",
    )
    add("--bundle", type=whole(1, MAX_ITEMS), metavar="N", help="put N items in each task")
    for setting in (Settings.tolerance, Settings.on_slash):
        add(f"--{setting.name}", type=setting.read, metavar=setting.metavar, help=setting.help)
    add("--deposit", metavar="AMOUNT", help="the server's fund (default: to suit the tasks)")
    add("--token", action="store_true", help="pay in an ERC-20 with 6 decimals")
    add("--rpc", metavar="URL", help="use this running node, and its first unlocked account")
    add(
        "--node",
        choices=KINDS,
        default=KINDS[0],
        help="the node to start otherwise (default: ganache)",
    )
    add("--export", type=Path, metavar="FILE", help="save the run's dashboard as an HTML file")
    add_json(parser)
    parser.set_defaults(**vars(Options()))


def run(args: argparse.Namespace) -> None:
    scenario = Scenario(Options(**{f.name: getattr(args, f.name) for f in fields(Options)}))
    if args.export:
        require_writable(args.export)
    with ExitStack() as stack:
        url = args.rpc or stack.enter_context(local_node(args.node))
        with ProgressBar() as line:
            report = play(scenario, url, line.show)
        if args.json:
            print_json(**report.fields())
        else:
            print(report.text(), flush=True)
        if args.export:
            from bondwork._dashboard import export

            export(report.escrow, args.export)
            print(f"The dashboard of this run: {args.export.absolute()}", file=sys.stderr)
