"""Stop treating a server as one that was caught with a wrong result.

After a slash, the client has all of that server's tasks audited, and prefers other servers. This
ends that. Outputs that were named as doubtful stay so.
"""

import argparse
from contextlib import closing

from bondwork._base.addresses import checked_address
from bondwork._base.errors import BondworkError
from bondwork._cli.options import KEY, NODE, add_settings, settings_from
from bondwork._client.engine.client import Client
from bondwork._client.store.schema import SCHEMA
from bondwork._client.store.store import Store
from bondwork._config.connect import connect
from bondwork._party.party import state_file
from bondwork._store.database import open_database

EXAMPLE = "bondwork forgive 0x70997970C51812dc3A010C7d01b50e0d17dc79C8"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="ADDRESS", help="as `bondwork status` lists it")
    add_settings(parser, (*NODE, *KEY))


def run(args: argparse.Namespace) -> None:
    server = checked_address(args.address, "the server")
    path = state_file(*connect(settings_from(args, "client")), Client.role)
    with closing(open_database(path, SCHEMA)) as database:
        store = Store(database, path)
        with store.transaction():
            if not store.peers.record(server).caught:
                raise BondworkError(f"this key has not caught {server}: see `bondwork status`")
            store.peers.set_caught(server, False)
    print(f"{server} now counts as a server with no record")
