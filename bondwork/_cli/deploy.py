"""Deploy an escrow, read it back, and record its address in ./deployments.json.

Commands that are run in this folder then find it without --escrow.
"""

import argparse

from bondwork._base.addresses import checked_address
from bondwork._chain import deployments
from bondwork._cli.options import SENDING, add_json, add_settings, print_json, settings_from
from bondwork._config.connect import open_wallet
from bondwork._protocol.abi import ESCROWS, NEWEST_ESCROW

EXAMPLE = "bondwork deploy --keystore local/server.json"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--token", metavar="ADDRESS", help="hold this ERC-20, not the native coin")
    add_escrow_version(parser)
    add_json(parser)
    add_settings(parser, ("rpc", "fallback-rpc", *SENDING))


def add_escrow_version(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--escrow-version",
        type=int,
        choices=ESCROWS,
        default=NEWEST_ESCROW,
        help="version 1 has no metered bundles, but parties that run an older Bondwork can use it"
        f" (default: {NEWEST_ESCROW})",
    )


def run(args: argparse.Namespace) -> None:
    token = checked_address(args.token, "--token") if args.token else None
    deployments.require_recordable()
    escrow = open_wallet(settings_from(args)).deploy(token, args.escrow_version)
    if not args.json:
        print(deployments.describe(escrow), flush=True)
    entry = deployments.record(escrow)
    if args.json:
        print_json(**entry)
