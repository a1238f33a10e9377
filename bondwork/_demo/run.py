"""Play a scenario on a chain, from deployment to the last withdrawal."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from itertools import chain

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.follower import read_events
from bondwork._chain.node import to_hex
from bondwork._chain.wallet import Wallet
from bondwork._client.api import notices
from bondwork._client.api.session import Session
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._client.results import Receipt, Result
from bondwork._client.store.attempt import Attempt, State
from bondwork._config.settings import Settings
from bondwork._demo.cheating import Faked, cheating
from bondwork._demo.report import PartyRow, Report, TaskRow
from bondwork._demo.scenario import Scenario
from bondwork._local.cheat import CheatingRunner
from bondwork._local.market import Market
from bondwork._protocol.events import Funded, Withdrawn
from bondwork._server.rules import Rules

_JOB = "demo"
_STALL_SECONDS = 300
_NOT_SUBMITTED = Receipt(
    task="",
    outcome="refunded",
    wage=0,
    audited=False,
    audit_fee=0,
    slashed=0,
    deposit=0,
    audit_probability=0.0,
    transaction="",
)
"""A task is not sent once the server has lost its fund, and its money stays free."""

Show = Callable[[str, float, float | None], None]


def play(scenario: Scenario, url: str, show: Show) -> Report:
    """`show` is told of progress."""
    options = scenario.options
    with Market(url, options.token) as market, ExitStack() as stack:
        escrow = market.escrow
        show(f"Deployed the escrow {escrow.address}; funding the parties", 0, None)
        server, auditor = market.wallet(scenario.fund), market.wallet()
        clients = [market.wallet(scenario.balance(client)) for client in range(options.clients)]

        runner = CheatingRunner(market.runner(), options.cheat, options.seed, options.cheat_by)
        at_auditor = market.auditor(auditor, scenario.auditor_tariff)
        rules = Rules([at_auditor], scenario.policy(), scenario.fund)
        at_server = market.server(server, scenario.server_tariff, runner, rules)
        settings = Settings.only(
            server=at_server.url,
            auditor=at_auditor.url,
            max_lot=scenario.max_lot,
            on_slash=options.on_slash,
        )
        sessions = [stack.enter_context(closing(Session(wallet, escrow))) for wallet in clients]
        # Every client has its terms before any task can cost the server its fund.
        terms = [session.meeting.terms(settings) for session in sessions]
        for client, (session, (deal, quotes)) in enumerate(zip(sessions, terms, strict=True)):
            plan = plan_job(
                scenario.groups(client), quotes, Wishes(options.bundle, options.tolerance)
            )
            session.place(_JOB, deal, plan)
        _watch(market, sessions, show)

        rows = [
            _rows(session, scenario, client, runner.skipped)
            for client, session in enumerate(sessions)
        ]
        tries = [(client, task) for client, own in enumerate(sessions) for task in _tries(own)]
        faked = {task.id: _faked(task, scenario, client, runner.skipped) for client, task in tries}
        audited = sum(max(t.audit_size, len(t.audited_items)) for _, t in tries if t.verdict)
        tasks = [next(rows[task.client]) for task in scenario.tasks]
        wallets = {f"client {n}": wallet for n, wallet in enumerate(clients, start=1)}
        wallets |= {"server": server, "auditor": auditor}
        for wallet in wallets.values():
            if balance := escrow.balance(wallet.address):
                wallet.withdraw(escrow, balance)
        parties, left = _parties(escrow, wallets), escrow.wallet(escrow.address)
        found = cheating(escrow, faked)
        return Report(
            escrow, options.policy, tasks, audited, parties, left, found, options.cheat_by
        )


def _watch(market: Market, sessions: list[Session], show: Show) -> None:
    last, since = "", clock.monotonic()
    while True:
        market.check()
        for session in sessions:
            session.check()
        counts = sum((session.jobs.counts([_JOB]) for session in sessions), Counter[State]())
        show(text := notices.progress(counts), done := notices.finished(counts), counts.total())
        if done == counts.total():
            return
        if text != last:
            last, since = text, clock.monotonic()
        elif clock.monotonic() - since > _STALL_SECONDS:
            raise BondworkError(f"nothing has moved for {_STALL_SECONDS} s, at {text}")
        clock.sleep(0.1)


def _rows(
    session: Session, scenario: Scenario, client: int, skipped: set[bytes]
) -> Iterator[TaskRow]:
    """Make a row for each of a client's tasks."""
    own, fakes = scenario.own_tasks(client), scenario.options.cheat_by == "fake"
    for task in chain.from_iterable(session.in_order(_JOB)):
        for place, outcome in zip(task.places, session.jobs.outcomes(task), strict=True):
            part, receipt = own[place], outcome.receipt or _NOT_SUBMITTED
            cheated, is_output = part.work.digest() in skipped, isinstance(outcome, Result)
            is_wrong = is_output and cheated and fakes and not receipt.audited
            doubtful = is_output and bool(task.doubtful)
            yield TaskRow(part.name, part.client + 1, receipt, cheated, is_wrong, doubtful)


def _tries(session: Session) -> list[Attempt]:
    """List all that a client put on the chain, including what it then placed again."""
    with session.jobs.reading() as store:
        return [task for task in store.tasks.of_job(_JOB, *State) if task.ending]


def _faked(task: Attempt, scenario: Scenario, client: int, skipped: set[bytes]) -> Faked:
    own = scenario.own_tasks(client)
    cheated = [own[place] for place in task.places if own[place].work.digest() in skipped]
    return Faked(task.pool_size, task.audit_size, len(cheated), scenario.overbilled(cheated))


def _parties(escrow: Escrow, wallets: dict[str, Wallet]) -> list[PartyRow]:
    """Sum what each took out less what it put in, and its gas for tasks, by the chain's record."""
    gains, gas, transactions = Counter[str](), Counter[str](), set[bytes]()
    for log, event in read_events(escrow):
        if isinstance(event, Funded | Withdrawn):
            gains[event.account] += event.amount if isinstance(event, Withdrawn) else -event.amount
        else:
            transactions.add(log.transaction)
    for transaction in transactions:
        receipt = escrow.node.request("eth_getTransactionReceipt", to_hex(transaction))
        gas[receipt["from"].lower()] += int(receipt["gasUsed"], 16)
    return [
        PartyRow(name, wallet.address, gains[wallet.address], gas[wallet.address.lower()])
        for name, wallet in wallets.items()
    ]
