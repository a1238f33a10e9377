"""Stop treating a server as one that was caught with a wrong result.

After a slash, the client has all of that server's tasks audited, and prefers other servers. This
ends that. Outputs that were named as doubtful stay so.
"""

import argparse

from bondwork._base.addresses import checked_address
from bondwork._base.errors import BondworkError
from bondwork._cli.options import KEY, NODE, add_settings, settings_from
from bondwork._client.api.jobs import Jobs
from bondwork._client.engine.client import Client
from bondwork._config.connect import connect
from bondwork._party.party import state_file

EXAMPLE = "bondwork forgive 0x70997970C51812dc3A010C7d01b50e0d17dc79C8"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="ADDRESS", help="as `bondwork status` lists it")
    add_settings(parser, (*NODE, *KEY))


def run(args: argparse.Namespace) -> None:
    server = checked_address(args.address, "the server")
    wallet, escrow = connect(settings_from(args, "client"))
    jobs = Jobs(state_file(wallet, escrow, Client.role), escrow.asset)
    jobs.leave()
    with jobs.writing() as store:
        if not store.peers.record(server).caught:
            raise BondworkError(f"this key has not caught {server}: see `bondwork status`")
        store.peers.set_caught(server, False)
    print(f"{server} now counts as a server with no record")
