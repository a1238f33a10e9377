"""Brownie's command line, with the compiler from npm and, for two networks, a chain of its own.

`--network local-ganache`, the default, and `--network local-anvil` start a node on a free loopback
port and stop it afterwards. They exist for this process only: the user's list of networks is
left as it is. Any other network is Brownie's business.
"""

import os
import signal
import sys
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

from bondwork._errors import BondworkError
from bondwork._local.install import node_home
from bondwork._local.node import KINDS, local_node

_LOCAL_NETWORKS = {f"local-{kind}": kind for kind in KINDS}
_NEED_A_NETWORK = {"console", "run", "test"}


def use_npm_solc() -> None:
    """Make py-solc-x find the wrapper over solc-js, and the wrapper find Node."""
    os.environ["SOLCX_BINARY_PATH"] = str(Path(__file__).parent / "solc")
    os.environ["PATH"] = f"{node_home() / 'bin'}{os.pathsep}{os.environ.get('PATH', '')}"


def _network(words: list[str]) -> str | None:
    if not _NEED_A_NETWORK.intersection(words[1:2]):
        return None
    if not any(word.startswith("--network") for word in words):
        words += ["--network", "local-ganache"]
    names = (word.removeprefix("--network=") for word in words)
    return next((name for name in names if name in _LOCAL_NETWORKS), None)


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    use_npm_solc()
    from brownie._cli.__main__ import main as brownie
    from brownie._config import CONFIG

    with ExitStack() as stack:
        if network := _network(sys.argv):
            kind = _LOCAL_NETWORKS[network]
            url = stack.enter_context(local_node(kind))
            settings = {"port": urlsplit(url).port}
            entry = {"id": network, "host": url, "cmd": kind, "cmd_settings": settings}
            CONFIG.networks[network] = {**entry, "timeout": 120}
        brownie()  # type: ignore[no-untyped-call]


if __name__ == "__main__":
    try:
        main()
    except BondworkError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
