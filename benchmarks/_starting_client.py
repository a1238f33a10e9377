"""A client that prints a line after its first complete turn. The environment has its settings."""

from bondwork._client.engine.client import Client
from bondwork._client.engine.peers import Peers
from bondwork._config.connect import connect
from bondwork._config.settings import Settings

if __name__ == "__main__":
    wallet, escrow = connect(Settings({}))
    with Client(wallet, escrow, Peers(wallet, escrow), lambda: None).party as client:
        client.start()
        print("ready", flush=True)
