"""Show a key's money in the escrow, what its open tasks wait for, and how its latest jobs went."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from bondwork._base import clock
from bondwork._base.addresses import checked_address
from bondwork._base.log import warn
from bondwork._base.text import counted, moment, printable
from bondwork._chain.escrow import Escrow
from bondwork._chain.following.history import account_history
from bondwork._chain.wallet import Wallet
from bondwork._cli.options import KEY, NODE, add_json, add_settings, print_json, settings_from
from bondwork._client.api.jobs import Jobs
from bondwork._client.api.summary import Summary, as_json
from bondwork._client.engine.client import Client
from bondwork._client.engine.waits import waits
from bondwork._config.connect import connect, open_escrow, state_dir_of
from bondwork._party.party import state_file
from bondwork._party.timeouts import timeouts
from bondwork._protocol.ledger import Ledger
from bondwork._store.database import InUse

EXAMPLE = "bondwork status --keystore local/client.json"
_MOST_JOBS = 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--address", help="look at this account, with no key")
    add_json(parser)
    add_settings(parser, (*NODE, *KEY), role=True)


def run(args: argparse.Namespace) -> None:
    settings = settings_from(args, args.role)
    if args.address:
        address, escrow = checked_address(args.address, "--address"), open_escrow(settings)
        saved = _Jobs()
    else:
        wallet, escrow = connect(settings)
        address, saved = wallet.address, _read_jobs(wallet, escrow)
    ledger, tasks = account_history(escrow, address, state_dir_of(settings))
    tasks["submitted"], tasks["in_audit"] = len(ledger.pending), len(ledger.audits)
    tasks["released"] = len(ledger.tasks) - len(ledger.pending) - len(ledger.audits)
    now = max(escrow.node.block().timestamp, clock.wall())
    deadlines = sorted(timeout.deadline for timeout in timeouts(ledger, address))
    due = sum(deadline < now for deadline in deadlines)
    upcoming = next((deadline for deadline in deadlines if deadline >= now), None)
    waiting = [wait.text for wait in waits(ledger, address)]
    if saved.wait:  # It may know more of the first wait than the chain does.
        waiting = [saved.wait, *(text for text in waiting if not saved.wait.startswith(text))]
    jobs, metered = list(saved.uncollected), _Metered.of(ledger)
    money = {
        "wallet": escrow.wallet(address),
        "free": ledger.free[address],
        "locked": ledger.escrowed[address] + ledger.staked[address],
        "slashed": ledger.slashed[address],
    }
    if args.json:
        facts = {
            "escrow_version": escrow.version,
            "tasks": dict(+tasks),
            "metered": metered._asdict(),
            "timeouts_due": due,
            "next_deadline": upcoming,
            "events_missing": not ledger.is_whole,
        }
        summaries = {job: as_json(summary) for job, summary in saved.summaries.items()}
        own = {"jobs": jobs, "waits": waiting, "summaries": summaries, "caught": saved.caught}
        print_json(address=address, escrow=escrow.address, **money, **facts, **own)
        return
    show = escrow.asset.format
    lines = {
        "Account": address,
        "Escrow": f"{escrow.address} on chain {escrow.chain_id}, version {escrow.version}",
        "Wallet": show(money["wallet"]),
        "Free": show(money["free"]),
        "Locked": show(money["locked"]),
        "Slashed": money["slashed"] and show(money["slashed"]),
        "Tasks": ", ".join(f"{n} {s.replace('_', ' ')}" for s, n in (+tasks).items()) or "none",
        "Metered": metered.text(show),
        "Warning": not ledger.is_whole and "the node lacks old events, so tasks may be missing",
        "Deadline": upcoming and moment(upcoming),
        "Timeouts": due and f"{due} due: run `bondwork recover`",
        "Jobs": jobs
        and f"{', '.join(jobs)}: run `bondwork submit --resume JOB`, or `bondwork cancel JOB`",
    }
    more = [
        *(("Waiting", f"for {text}") for text in waiting),
        *(("Caught", f"{server}: `bondwork forgive` trusts it again") for server in saved.caught),
        *(("Summary", f"{job}: {summary}") for job, summary in saved.summaries.items()),
    ]
    for name, text in (*lines.items(), *more):
        if text:
            print(printable(f"{name:<9} {text}"))


class _Metered(NamedTuple):
    """It sums up the open metered bundles, which lock their ceilings until they are billed."""

    unbilled: int
    ceilings: int
    billed: int
    wages: int
    fees: int

    @classmethod
    def of(cls, ledger: Ledger) -> "_Metered":
        locks = [entry.task.lock for entry in ledger.pending.values() if entry.is_metered]
        bills = [one.audit for id, one in ledger.audits.items() if ledger.tasks[id].is_metered]
        wages, fees = sum(bill.wage for bill in bills), sum(bill.audit_cost for bill in bills)
        return cls(len(locks), sum(locks), len(bills), wages, fees)

    def text(self, show: Callable[[int], str]) -> str:
        parts = []
        if self.unbilled:
            bundles = counted(self.unbilled, "bundle")
            parts.append(f"{bundles} to be billed, for {show(self.ceilings)} at most")
        if self.billed:
            amounts = f"{show(self.wages)} in wages and {show(self.fees)} in fees"
            parts.append(f"{counted(self.billed, 'bundle')} in audit, billed {amounts}")
        return "; ".join(parts)


class _Jobs(NamedTuple):
    """It holds what this key's client has saved."""

    uncollected: Sequence[str] = ()
    summaries: Mapping[str, Summary] = MappingProxyType({})
    caught: Sequence[str] = ()
    wait: str | None = None
    """A running client says that it waits for this."""


def _read_jobs(wallet: Wallet, escrow: Escrow) -> _Jobs:
    state = state_file(wallet, escrow, Client.role)
    if not state.exists():
        return _Jobs()
    try:
        jobs = Jobs(state, escrow.asset)
    except InUse as error:
        warn(f"jobs are not shown: {error}")
        return _Jobs()
    jobs.leave()
    with jobs.reading() as store:
        uncollected, caught = store.tasks.uncollected_jobs(), store.peers.caught()
        shown = [*store.tasks.doubtful_jobs()[:_MOST_JOBS], *store.jobs.latest(_MOST_JOBS)]
        last = store.jobs.find(uncollected[-1]) if uncollected else None
        wait = store.waits_for()[0] if last and store.is_alive(last.session) else None
    summaries = {job: jobs.summary([job]) for job in shown if job}
    return _Jobs(uncollected, summaries, caught, wait)
