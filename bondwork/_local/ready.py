"""Start a whole market: a chain, an escrow, a funded client, servers and an auditor."""

import atexit
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from bondwork._auditor.auditor import open_auditor
from bondwork._base import clock, forks
from bondwork._base.errors import BondworkError
from bondwork._base.network.listen import listening
from bondwork._chain.pace import LOCAL_PACE
from bondwork._chain.wallet import Wallet
from bondwork._client.api.executor import Executor
from bondwork._config.keys import save_keystore
from bondwork._config.setting import FILE
from bondwork._config.settings import Settings
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.routes import application
from bondwork._local.cheat import CheatingRunner
from bondwork._local.config_file import toml_of
from bondwork._local.faucet import ETHER
from bondwork._local.hosted import repeating
from bondwork._local.market import Market
from bondwork._local.node import KINDS, local_node
from bondwork._protocol.abi import NEWEST_ESCROW
from bondwork._server.server import open_server

MAX_SERVERS = 16
CLIENT_BALANCE, SERVER_FUND = 100_000 * ETHER, 10_000 * ETHER
"""At the usual prices, a bundle whose items may each take ten minutes reserves about 110 ether."""
OVERRIDING = tuple(
    f"BONDWORK_{name}"
    for name in (
        *("CONFIG", "RPC", "ESCROW", "SERVER", "AUDITOR", "STATE_DIR", "CONFIRMATIONS"),
        *("PRIVATE_KEY", "KEYSTORE", "PASSWORD_FILE"),
    )
)
"""These variables would lead a client away from a market's file of settings."""
_DASHBOARD_POLL = 5 * LOCAL_PACE.poll


class Parties:
    """It starts everything, to last until `stack` closes. Keys and state go into `folder`."""

    def __init__(
        self,
        stack: ExitStack,
        folder: Path,
        servers: int,
        cheat: float,
        node: str,
        escrow_version: int,
        given: Mapping[str, object] | None = None,
    ) -> None:
        self._folder, settings_of = folder, partial(_operators_settings, given or {})
        auditing = settings_of("auditor", allow_server=[])
        url = stack.enter_context(local_node(node))
        self.market = market = stack.enter_context(
            Market(url, state_dir=folder / "state", escrow_version=escrow_version)
        )
        self.client = self._wallet("client", CLIENT_BALANCE).address
        self.auditor = market.host(
            open_auditor(auditing, self._wallet("auditor", 0), market.escrow)
        ).contact
        usual = settings_of("server", allow_auditor=f"{self.auditor.address}@{self.auditor.url}")
        self.servers = []
        for number in range(1, servers + 1):
            wrap = partial(CheatingRunner, rate=cheat, seed=0) if cheat and number == 1 else None
            wallet = self._wallet(f"server-{number}", SERVER_FUND)
            self.servers.append(
                market.host(open_server(usual, wallet, market.escrow, wrap=wrap)).contact
            )
        feed = Feed(market.escrow, LOCAL_PACE.confirmations)

        def follow() -> None:
            feed.poll()
            clock.sleep(_DASHBOARD_POLL)

        stack.enter_context(repeating("dashboard", follow, market.report))
        self.dashboard = stack.enter_context(listening(application(feed, "127.0.0.1")))

    def settings(self, beside: Path) -> str:
        """Write a client's settings, for a TOML file in the folder `beside`."""
        servers = [f"{server.address}@{server.url}" for server in self.servers]
        folder = self._folder.relative_to(beside)
        return toml_of(
            {
                "rpc": self.market.node.url,
                "escrow": self.market.escrow.address,
                "keystore": str(folder / "client.json"),
                # With the other parties' state, since those in one folder take turns on Ganache.
                "state-dir": str(folder / "state"),
                "server": servers if servers[1:] else servers[0],
                "auditor": f"{self.auditor.address}@{self.auditor.url}",
            }
        )

    def _wallet(self, name: str, balance: int) -> Wallet:
        wallet = self.market.wallet(balance)
        save_keystore(self._folder / f"{name}.json", wallet.account)
        return wallet


def _operators_settings(given: Mapping[str, object], role: str, **own: object) -> Settings:
    """Read a daemon's settings from the usual places, but for the market's `own`."""
    named = os.environ.get("BONDWORK_CONFIG")
    config = None
    if named and not Path(named).exists():  # As when it names the file that `up` is to write.
        config = FILE if FILE.exists() else Path(os.devnull)
    return Settings({**given, **own}, role, config)


class LocalMarket:
    """`bondwork.local()` has started this. It lasts until `close`, or the end of its `with`."""

    def __init__(self, parties: Parties, config: Path, stack: ExitStack) -> None:
        self.rpc: str = parties.market.node.url
        """This is the node's URL."""
        self.escrow: str = parties.market.escrow.address
        """This is the escrow's address."""
        self.client: str = parties.client
        """This is the client's address."""
        self.servers: list[str] = [server.url for server in parties.servers]
        """These are the servers' URLs."""
        self.auditor: str = parties.auditor.url
        """This is the auditor's URL."""
        self.dashboard: str = parties.dashboard
        """This is the dashboard's URL."""
        self.config: Path = config
        """This file for `--config` has the client's settings."""
        self._stack: ExitStack | None = stack
        atexit.register(self.close)

    def executor(self, **settings: Any) -> Executor:
        """Open a client of this market. `settings` are arguments of `bondwork.Executor`."""
        if self._stack is None:
            raise BondworkError("the local market is closed")
        return self._stack.enter_context(Executor(**{"config": self.config, **settings}))

    def close(self) -> None:
        """Stop everything now, and delete the chain, the keys and the state."""
        # As on Ctrl-C, so that no executor waits for its tasks.
        self.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        atexit.unregister(self.close)
        stack, self._stack = self._stack, None
        if stack:
            stack.__exit__(kind, error, traceback)


def local(
    *,
    servers: int = 1,
    cheat: float = 0.0,
    node: str = KINDS[0],
    escrow_version: int = NEWEST_ESCROW,
) -> LocalMarket:
    """Start a chain, an escrow, a funded client, servers, an auditor and the dashboard.

    The first server makes up a share `cheat` of its outputs. `node` is `ganache` or `anvil`. Until
    the market closes, `BONDWORK_CONFIG` names its settings, so `bondwork.Executor()` and commands
    that this process starts use it. Variables that name another chain or key are set aside.

    The servers and the auditor read their prices and limits from the environment and the TOML file.
    """
    if type(servers) is not int or not 1 <= servers <= MAX_SERVERS:
        raise BondworkError(f"servers must be a whole number from 1 to {MAX_SERVERS}")
    if not 0 <= cheat <= 1:
        raise BondworkError(f"cheat must be from 0 to 1, not {cheat}")
    if node not in KINDS:
        raise BondworkError(f"node must be {' or '.join(KINDS)}, not {node!r}")
    with forks.Stack() as stack:
        folder = stack.temporary_folder()
        parties = Parties(stack, folder, servers, cheat, node, escrow_version)
        config = folder / "bondwork.toml"
        config.write_text(parties.settings(folder), "utf-8")
        stack.enter_context(_pointing_at(config))
        return LocalMarket(parties, config, stack.pop_all())


_open_configs: list[Path] = []
_set_aside: dict[str, str] = {}


@contextmanager
def _pointing_at(config: Path) -> Iterator[None]:
    """The environment names the newest open market, in whatever order they close."""
    if not _open_configs:
        _set_aside.update({name: os.environ.pop(name) for name in OVERRIDING if name in os.environ})
    _open_configs.append(config)
    os.environ["BONDWORK_CONFIG"] = str(config)
    try:
        yield
    finally:
        _open_configs.remove(config)
        os.environ.pop("BONDWORK_CONFIG", None)
        if _open_configs:
            os.environ["BONDWORK_CONFIG"] = str(_open_configs[-1])
        else:
            os.environ.update(_set_aside)
            _set_aside.clear()
