"""A meeting fetches and checks the offers of a job's parties, before money is locked."""

from collections.abc import Sequence
from typing import NamedTuple

from bondwork._base import clock, threads
from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import counted
from bondwork._chain.checks import clock_problem, require_events, require_our_code
from bondwork._chain.escrow import Escrow
from bondwork._chain.following import history
from bondwork._chain.node import NodeError
from bondwork._chain.wallet import Wallet
from bondwork._client.api.jobs import Jobs
from bondwork._client.engine.peers import Peers
from bondwork._client.planning.checks import require_close_clocks
from bondwork._client.planning.quote import Quote
from bondwork._client.store.deal import Deal
from bondwork._config.settings import Settings
from bondwork._party.peer import Contact
from bondwork._protocol.offers import Offer


class Terms(NamedTuple):
    deal: Deal
    quotes: list[Quote]
    """Only the servers that would take tasks now have one."""

    @property
    def offers(self) -> list[Offer]:
        return [self.quotes[0].auditor, *(quote.server for quote in self.quotes)]


class Meeting:
    def __init__(self, wallet: Wallet, escrow: Escrow, peers: Peers, jobs: Jobs) -> None:
        self._wallet, self._escrow, self._peers, self._jobs = wallet, escrow, peers, jobs
        self._known: dict[Contact, Contact] = {}
        """A party that has answered must keep its address from then on."""
        self._warned_of: set[str] = set()

    def terms(self, settings: Settings) -> Terms:
        """One server of several may be away or unwilling. This raises if no job could be placed."""
        if not settings.server:
            raise Settings.server.missing()
        if settings.auditor is None:
            raise Settings.auditor.missing()
        servers = [Contact.parse(text, "server") for text in settings.server]
        at_auditor = Contact.parse(settings.auditor, "auditor")
        require_our_code(self._escrow)
        if problem := clock_problem(self._escrow.node):
            raise BondworkError(problem)
        if not self._known:
            require_events(self._escrow)
        *offers, auditor = self._ask([*(("server", s) for s in servers), ("auditor", at_auditor)])
        if not any(isinstance(offer, Offer) for offer in offers):
            raise BondworkError(str(offers[0]))
        if isinstance(auditor, BondworkError):
            raise auditor
        # A server that is away stays in the deal if its address is known: it may come back.
        contacts = {c.address: c for c in (self._known.get(s, s) for s in servers) if c.address}
        deal = Deal(
            tuple(contacts.values()),
            self._known[at_auditor],
            settings.release_window,
            settings.reveal_window,
            settings.audit_window,
            settings.max_lot,
            settings.challenge,
            self._wallet.pace.confirmations,
            settings.on_slash,
            tuple(settings.ok_exit),
            may_stretch_release=not Settings.release_window.is_set(settings),
            may_stretch_audit=not Settings.audit_window.is_set(settings),
        )
        quotes, problems = [], []
        for offer in offers:
            try:
                quotes.append(self._quote(offer, auditor, deal))
            except BondworkError as error:
                problems.append(error)
        if not quotes:
            raise problems[0]
        for reason in problems:
            warn(f"going on without one server: {reason}")
        return Terms(deal, quotes)

    def meet_again(self, settings: Settings) -> list[Contact]:
        """Learn where the parties of a resumed job are now, and return the servers."""
        asked = [("server", Contact.parse(text, "server")) for text in settings.server]
        if settings.auditor:
            asked.append(("auditor", Contact.parse(settings.auditor, "auditor")))
        self._ask(asked)
        return [self._known[c] for role, c in asked if role == "server" and c in self._known]

    def _ask(self, parties: Sequence[tuple[str, Contact]]) -> list[Offer | BondworkError]:
        asking = [threads.start("offer", self._offer, role, contact) for role, contact in parties]
        offers = [request.result() for request in asking]
        with self._jobs.writing() as store:
            for (role, contact), offer in zip(parties, offers, strict=True):
                if isinstance(offer, Offer):
                    self._known[contact] = contact._replace(address=offer.address)
                    store.peers.met(role, self._known[contact])
        return offers

    def _offer(self, role: str, contact: Contact) -> Offer | BondworkError:
        try:
            offer = self._peers.ask(role, self._known.get(contact, contact))
            peer = self._peers.get(role, contact._replace(address=offer.address))
            require_close_clocks(clock.wall(), peer.name, offer)
            if offer.time is None and contact not in self._known:
                peer.download([])  # An older party tells of its clock only by refusing a request.
            elif contact not in self._known:
                peer.require_access()
        except BondworkError as error:
            return error
        return offer

    def _quote(self, server: Offer | BondworkError, auditor: Offer, deal: Deal) -> Quote:
        if isinstance(server, BondworkError):
            raise server
        if len({self._wallet.address, server.address, auditor.address}) < 3:
            raise BondworkError("the client, the server and the auditor need three different keys")
        quote = Quote(server, auditor, self._escrow.asset.format, deal.windows)
        quote.check(deal)
        for offer in (server, auditor):
            if offer.unavailable:
                raise BondworkError(f"the {offer.role} takes no tasks now: {offer.unavailable}")
        if auditor.time is not None:
            require_close_clocks(auditor.time, "the server", server, "the auditor's")
        with self._jobs.reading() as store:
            is_caught = store.peers.record(server.address).caught
        forgive = f"`bondwork forgive {server.address}` ends that"
        if is_caught and deal.on_slash == "stop":
            raise BondworkError(f"the server was slashed, so it gets no tasks: {forgive}")
        if server.address not in self._warned_of:
            self._warned_of.add(server.address)
            self._warn_of_slashes(server.address, auditor.address)
            if is_caught and deal.on_slash == "audit":
                warn(f"this server was caught before, so its tasks are all audited: {forgive}")
        return quote

    def _warn_of_slashes(self, server: str, auditor: str) -> None:
        try:
            times = history.slashes(self._escrow, server, auditor, self._wallet.state_dir)
        except NodeError as error:
            warn(f"cannot tell whether the server {server} was ever slashed: {error}")
        else:
            if times:
                warn(f"the server {server} was slashed {counted(times, 'time')} under this auditor")
