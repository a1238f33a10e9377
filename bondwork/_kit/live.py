"""A test sends real tasks through this escrow's running parties, and disturbs them."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal, get_args
from urllib.parse import urlsplit

from bondwork._auditor.auditor import open_auditor
from bondwork._base import clock, threads
from bondwork._base.amounts import parse_amount
from bondwork._base.errors import BondworkError
from bondwork._base.network.listen import listening
from bondwork._chain.escrow import Escrow
from bondwork._chain.node import Node
from bondwork._chain.wallet import Wallet
from bondwork._client.api.executor import Executor
from bondwork._config.settings import Settings
from bondwork._daemon.routes import Daemon
from bondwork._kit.faults import SteeredEscrow, Traffic, silencing
from bondwork._kit.onlooker import Onlooker, State
from bondwork._local.cheat import Cheat, CheatingRunner
from bondwork._local.hosted import Hosted
from bondwork._local.market import Market
from bondwork._local.node import reserved_port
from bondwork._party.party import state_file
from bondwork._protocol.offers import AUDITOR_TARIFF, SERVER_TARIFF, Tariff
from bondwork._server.server import open_server
from bondwork._store.connection import connect

Awaited = State | Literal["delivered", "withheld"]
_AWAITED = {name for names in get_args(Awaited) for name in get_args(names)}


@dataclass(frozen=True)
class LocalParty:
    """This is a running server or auditor."""

    address: str
    url: str


class LocalClient(Executor):
    """This is an `Executor` that `LocalEscrow.client` made."""

    address: str


class LocalEscrow(Onlooker):
    """This is a new escrow with an honest auditor. The fixture makes it.

    Amounts are wei, or text such as `"1 ether"`.
    """

    def __init__(self, market: Market, stack: ExitStack) -> None:
        super().__init__(market.escrow)
        self._market, self._stack = market, stack
        self._silent: set[str] = set()
        self._traffic, self._aborted = Traffic(), False
        self._hosted: dict[str, Hosted] = {}
        self._clients: dict[str, tuple[LocalClient, Path]] = {}
        """Each comes with its database."""
        self._node = Node(stack.enter_context(listening(silencing(self.rpc, self._silent))))
        self._seen = Escrow(self._node, self.address)
        wallet, settings = self._wallet(0), Settings.only(**_prices(AUDITOR_TARIFF))
        self.auditor = self._host(wallet.address, open_auditor(settings, wallet, self._seen))

    def server(
        self,
        *,
        cheat: float = 0.0,
        cheat_by: Cheat = "fake",
        policy: str = "shared",
        deposit: int | str = "1 ether",
        drawn: bool | None = None,
        **settings: Any,
    ) -> LocalParty:
        """Start a server with the fund `deposit`, which cheats on a share `cheat` of its tasks.

        It makes up their outputs. With `cheat_by="pad"` or `"understate"` it instead bills twice or
        half the fuel of those items, which shows only in a metered bundle.

        With `drawn=True` the draw picks the first task of each release and no other, and with
        `drawn=False` it picks none. `settings` are those of `bondwork server`, whose limits on the
        stake apply only if `max_stake` or `client_share` is among them.
        """
        if not 0 <= cheat <= 1:
            raise ValueError(f"cheat must be from 0 to 1, not {cheat}")
        if cheat_by not in get_args(Cheat):
            raise ValueError(
                f"cheat_by must be one of {', '.join(get_args(Cheat))}, not {cheat_by!r}"
            )
        fund = parse_amount(str(deposit))
        wallet, escrow = self._wallet(fund), self._seen
        if drawn is not None:
            escrow = SteeredEscrow(escrow, wallet.address, drawn, self._secrets_of, self._abort)
        own = {
            **_prices(SERVER_TARIFF),
            "allow_auditor": f"{self.auditor.address}@{self.auditor.url}",
            "policy": policy,
            "deposit": fund or None,
            "min_window": 1,
            # So that a test sees just what the policy stakes.
            "max_stake": "none",
            "client_share": 1,
        }
        wrap = partial(CheatingRunner, rate=cheat, seed=0, how=cheat_by)
        opening = open_server(Settings.only(**(own | settings)), wallet, escrow, wrap=wrap)
        return self._host(wallet.address, opening)

    def client(
        self,
        server: LocalParty | Sequence[LocalParty],
        *,
        balance: int | str = "100 ether",
        **settings: Any,
    ) -> LocalClient:
        """Start a client with a new key. `settings` are more arguments of `bondwork.Executor`."""
        state_dir = Path(settings.pop("state_dir", None) or self._market.state_dir).expanduser()
        wallet = self._wallet(parse_amount(str(balance)), state_dir)
        # An empty file of settings keeps the tester's own out.
        config = self._market.state_dir / "bondwork.toml"
        config.touch()
        own: dict[str, Any] = {"state_dir": state_dir, "config": config, "confirmations": 0}
        client = LocalClient(
            [each.url for each in server] if isinstance(server, Sequence) else server.url,
            self.auditor.url,
            rpc=self._node.url,
            escrow=self.address,
            private_key=wallet.account.key,
            **(own | settings),
        )
        self._stack.callback(client.shutdown, wait=False)
        client.address = wallet.address
        self._clients[wallet.address] = client, state_file(wallet, self._escrow, "client")
        return client

    def silence(self, party: LocalParty | LocalClient) -> None:
        """From now on the party sends no transaction. It does all else as before."""
        self._silent.add(self._known(party))

    def withhold(self, party: LocalParty, *, from_auditor: bool = False) -> None:
        """From now on the server or auditor gives clients no output.

        With `from_auditor`, a server also gives the auditor nothing of a bundle that is audited.
        """
        self._traffic.withholding[self._known(party, clients=False)] = from_auditor

    def stop(self, party: LocalParty | LocalClient) -> None:
        """The party does nothing more, and cannot be reached. A client stays stopped."""
        if hosted := self._hosted.get(self._known(party)):
            hosted.stop()
            # Or another process could be given its port before it resumes.
            self._stack.enter_context(reserved_port(urlsplit(hosted.contact.url).port or 0))
        else:
            self._clients[party.address][0].shutdown(wait=False)

    def resume(self, party: LocalParty | LocalClient) -> None:
        """Undo `silence`, `withhold` and `stop`."""
        self._silent.discard(self._known(party))
        self._traffic.withholding.pop(party.address, None)
        if hosted := self._hosted.get(party.address):
            hosted.start()

    def advance(self, seconds: int) -> None:
        """Move the chain's clock forward. The parties trigger the timeouts that fall due."""
        if seconds < 0:
            raise ValueError(f"time moves only forward, not by {seconds} s")
        self._market.advance(seconds)

    def wait_for(self, state: Awaited, count: int = 1, *, timeout: float = 120) -> None:
        """Wait until `count` tasks have reached `state`, even if they have since left it.

        A task is `delivered` once the server has its input. `withheld` counts not tasks, but the
        requests for outputs that a party has left unanswered.
        """
        if state not in _AWAITED:
            raise ValueError(f"{state!r} is not one of {', '.join(sorted(_AWAITED))}")
        give_up = clock.monotonic() + timeout
        while True:
            self._market.check()
            tasks = self._read()[1].values()
            off_chain = {
                "delivered": len(self._traffic.delivered),
                "withheld": self._traffic.withheld,
            }
            if off_chain.get(state, sum(state in states for states in tasks)) >= count:
                return
            if clock.monotonic() > give_up:
                now = ", ".join(states[-1] for states in list(tasks)[:20]) or "none"
                raise TimeoutError(f"not {count} {state} after {timeout:g} s; the tasks: {now}")
            clock.sleep(0.05)

    def _wallet(self, balance: int, state_dir: Path | None = None) -> Wallet:
        """Make a new key that reaches the node by the way that `silence` can close."""
        funded = self._market.wallet(balance)
        return Wallet(self._node, funded.account, funded.pace, state_dir or self._market.state_dir)

    def _host(self, address: str, opening: AbstractContextManager[Daemon]) -> LocalParty:
        hosted = self._market.host(opening, [self._traffic.at(address)])
        # Before its way to the node closes.
        self._stack.callback(hosted.stop)
        self._hosted[address] = hosted
        return LocalParty(address, hosted.contact.url)

    def _known(self, party: LocalParty | LocalClient, clients: bool = True) -> str:
        if party.address not in self._hosted and not (clients and party.address in self._clients):
            kind = "party" if clients else "server or auditor"
            raise BondworkError(f"{party.address} is not a {kind} that this escrow started")
        return party.address

    def _secrets_of(self, client: str) -> list[bytes]:
        if client not in self._clients:
            return []
        with closing(connect(self._clients[client][1])) as database:
            rows = database.execute("SELECT secret FROM tasks WHERE secret NOT NULL")
            return [secret for (secret,) in rows]

    def _abort(self, error: Exception) -> None:
        """Fail the clients' futures, or the test would wait for a release that never comes."""

        def stop_clients() -> None:
            for client, _ in list(self._clients.values()):
                client.shutdown(wait=False)

        if not self._aborted:
            self._aborted = True
            self._market.report(error)
            threads.start("abort", stop_clients)


def _prices(usual: Tariff) -> dict[str, object]:
    """Spell them out, since a party assumes no price for a token."""
    return {"base_price": usual.base_price, "fuel_price": usual.fuel_price}
