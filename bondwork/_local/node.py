"""Run a local node on loopback, and leave no process behind."""

import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bondwork._base import clock, forks
from bondwork._base.errors import BondworkError
from bondwork._chain.node import Node
from bondwork._local.install import executable

KINDS = ("ganache", "anvil")
ALL_KINDS = (*KINDS, "hardhat")
"""The parties run on each. Only `KINDS` can have their time and state set by the tools."""
_HOST = "127.0.0.1"
_START_SECONDS = 120
_FLAGS = {
    "ganache": "--server.host {host} --server.port {port} --chain.hardfork shanghai"
    " --wallet.defaultBalance 1000000 --logging.quiet",
    "anvil": "--host {host} --port {port} --hardfork prague --balance 1000000 --quiet",
    "hardhat": "--hostname {host} --port {port}",
}
_BLOCK_TIME_FLAG = {"ganache": "--miner.blockTime", "anvil": "--block-time"}

# Runs the node until this script's standard input closes, which happens however our process ends,
# `kill -9` included.
_GUARD = """
exec 3<&0
"$@" & node=$!
{ read -r _ <&3; kill -9 $node; } & watcher=$!
wait $node
kill $watcher 2>/dev/null
wait
"""


@contextmanager
def reserved_port(port: int = 0) -> Iterator[int]:
    """Yield a loopback port that nothing listens on: `port`, or any if that is 0.

    Meanwhile Linux gives it to nobody who asks for any free port, but a server that names it can
    listen there. Other systems would refuse that server, so on them the port is not held.
    """
    with forks.private(socket.socket()) as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            holder.bind((_HOST, port))
        except OSError as error:
            raise BondworkError(f"cannot listen on port {port}: {error.strerror}") from None
        port = holder.getsockname()[1]
        if sys.platform != "linux":
            holder.close()
        yield port


@contextmanager
def local_node(
    kind: str = "ganache", port: int = 0, block_time: int = 0, flags: Sequence[str] = ()
) -> Iterator[str]:
    """Yield the URL of a new chain. With no `block_time`, each transaction is mined at once."""
    command = executable(kind)
    if block_time and kind in _BLOCK_TIME_FLAG:
        flags = [*flags, _BLOCK_TIME_FLAG[kind], str(block_time)]
    with reserved_port(port) as port, tempfile.TemporaryFile() as output, forks.Stack() as stack:
        usual = _FLAGS[kind].format(host=_HOST, port=port).split()
        with forks.held_off:
            guard = subprocess.Popen(
                ["/bin/sh", "-c", _GUARD, kind, *command, *usual, *flags],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C must not end the chain before those who use it.
            )
            forks.private(guard.stdin)
        stack.callback(guard.communicate)  # This closes the guard's input and waits for it.
        give_up = clock.monotonic() + _START_SECONDS
        while not _listening(port):
            if guard.poll() is not None or clock.monotonic() > give_up:
                output.seek(0)
                last_words = " ".join(output.read().decode(errors="replace").split())[-300:]
                raise BondworkError(f"{kind} did not start: {last_words}")
            clock.sleep(0.05)
        url = f"http://{_HOST}:{port}"
        if kind == "hardhat":
            _set_up_hardhat(Node(url), block_time)
        yield url


def _set_up_hardhat(node: Node, block_time: int) -> None:
    """Set what it has no flags for."""
    node.request("hardhat_setLoggingEnabled", False)
    if block_time:
        node.request("evm_setAutomine", False)
        node.request("evm_setIntervalMining", 1000 * block_time)


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0
