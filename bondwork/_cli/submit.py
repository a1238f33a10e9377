"""Outsource a program over input files, wait, and write the outputs.

PROGRAM is a Python file, a WASI module, or the name of a function that the server offers. Costs
and budgets follow from the parties' published prices. After an interruption, the same command, or
--resume, picks the job up without paying twice, and `bondwork cancel` drops it. Stay until it
ends: a task that you do not reveal in time is audited at your cost. A metered bundle needs no
reveal, so you may leave it.
"""

import argparse
import sys
from contextlib import closing
from pathlib import Path

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._base.text import counted, printable
from bondwork._cli import collect
from bondwork._cli.earlier_job import does_the_same, earlier_jobs
from bondwork._cli.job_lines import Job, read_lines
from bondwork._cli.options import (
    NODE,
    SENDING,
    add_encoding,
    add_json,
    add_settings,
    print_json,
    settings_from,
)
from bondwork._cli.program_flags import PROGRAM_HELP, add_program_flags
from bondwork._client.api import notices
from bondwork._client.api.detaching import leave_inputs_with_auditor
from bondwork._client.api.session import Session
from bondwork._client.planning.checks import require_parties_gas
from bondwork._client.planning.choice import plan_as_wished
from bondwork._client.planning.forecast import forecast
from bondwork._client.planning.plan import Wishes
from bondwork._client.store.attempt import UNFINISHED, State
from bondwork._config.client import CLIENT_SETTINGS
from bondwork._config.connect import connect
from bondwork._config.programs import PROGRAM_SETTINGS
from bondwork._config.settings import Settings

EXAMPLE = """\
bondwork submit examples/wordcount/wordcount.wasm README.md LICENSE \\
  --keystore local/client.json --server http://127.0.0.1:8700 --auditor http://127.0.0.1:8701"""
_REFUND_SECONDS = 10.0


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("program", metavar="PROGRAM", nargs="?", help=PROGRAM_HELP)
    add("inputs", metavar="INPUT", nargs="*", type=Path, help="one file for each task")
    add("--job", metavar="FILE", type=Path, help="a table of programs and inputs instead")
    add_encoding(parser)
    add("--out", metavar="DIR", type=Path, default=Path("out"), help="for INPUT.out (default: out)")
    add("--detach", action="store_true", help="leave once the server has the inputs")
    add("--resume", metavar="JOB", nargs="?", const="", help="finish this job, or all of them")
    add("--buy-all", action="store_true", help="of a partly failed job, not only what is missing")
    add(
        "--dry-run",
        action="store_true",
        help="give the price, the bound and a rough time, and stop",
    )
    add_json(parser)
    add_program_flags(parser)
    add_settings(parser, (*CLIENT_SETTINGS, *PROGRAM_SETTINGS, *NODE, "confirmations", *SENDING))


def run(args: argparse.Namespace) -> int:
    if (args.program is not None) + (args.job is not None) + (args.resume is not None) != 1:
        raise BondworkError("give one of PROGRAM with its inputs, --job FILE and --resume")
    if args.dry_run and args.resume is not None:
        raise BondworkError("--dry-run is for a new job, and not for --resume")
    settings = settings_from(args, "client")
    settings.check(*CLIENT_SETTINGS, *PROGRAM_SETTINGS)
    lines = [] if args.resume is not None else read_lines(args)
    with closing(Session(*connect(settings), settings.max_spend, args.dry_run)) as session:
        if lines:
            job = Job(lines, settings, session.jobs.files, session.escrow.can_meter)
            if args.dry_run:
                return _dry_run(session, settings, job, args.json)
            jobs = _start(session, settings, job, args.buy_all)
        else:
            jobs = _adopt(session, settings, args.resume)
        try:
            if args.detach:
                return _detach(session, jobs, args.json)
            return collect.collect(session, jobs, args.out, args.json)
        except KeyboardInterrupt:
            drop = f", or drop it with `bondwork cancel {jobs[0]}`" if len(jobs) == 1 else ""
            _say(f"Finish soon with {_resuming(jobs)}{drop}: a missed reveal costs audit fees")
            raise


def _dry_run(session: Session, settings: Settings, job: Job, as_json: bool) -> int:
    terms = session.meeting.terms(settings)
    job.fit(terms.offers)
    groups = job.groups(regroup=settings.bundle is not None)
    plan = plan_as_wished(groups, terms.quotes, Wishes.of(settings))
    found = forecast([plan], terms.quotes, session.escrow.asset.brief)
    if as_json:
        print_json(**{name: value for name, value in vars(found).items() if name[0] != "_"})
    else:
        print(printable(str(found)))
    return 0


def _start(session: Session, settings: Settings, job: Job, buy_all: bool) -> list[str]:
    with session.jobs.reading() as store:
        same = (old for old in earlier_jobs(store) if does_the_same(store, old, job.lines()))
        left = job.id if store.uncollected(job.id) else next(same, None)
    if left:
        jobs = _adopt(session, settings, left)
        _say(f"Job {left} was started before: resuming it")
        return jobs
    if not buy_all and (kept := collect.rewrite_sound_outputs(session, job)):
        job.leave_out(kept)
        _say(
            f"Job {job.id} partly failed before: keeping {counted(len(kept), 'output')}, and buying"
            " only what is missing. --buy-all buys all of it again"
        )
    deal, quotes = terms = session.meeting.terms(settings)
    job.fit(terms.offers)
    groups = job.groups(regroup=settings.bundle is not None)
    plan = plan_as_wished(groups, quotes, Wishes.of(settings))
    require_parties_gas(deal, plan, quotes)
    session.require_money(deal, plan)
    job.prepare_outputs()
    _say(f"Job {job.id}: {notices.price(plan, session.escrow.asset.brief, job.is_auto)}")
    if saving := notices.saving(plan, job.groups(regroup=True), quotes, session.escrow.asset.brief):
        _say(saving)
    session.place(job.id, deal, plan)
    return [job.id]


def _adopt(session: Session, settings: Settings, job: str) -> list[str]:
    """A job's parties are found wherever the settings now say. Only a flag adds a new server."""
    servers, given = session.meeting.meet_again(settings), settings.sources.given
    adopted = session.jobs.adopt(job, servers if "server" in given else [])
    if job and not adopted:
        raise BondworkError(f"there is no job {job} to finish: `bondwork status` lists them")
    for each in adopted:
        tries = session.jobs.every_try([each.id])
        differs = {
            "challenge": settings.challenge != each.deal.challenge,
            "on-slash": settings.on_slash != each.deal.on_slash,
            "tolerance": "tolerance" in given and not any(task.sample for task in tries),
        }
        if ignored := [f"--{name}" for name, is_new in differs.items() if is_new and name in given]:
            warn(
                f"the job {each.id} keeps the terms that it started with, whatever"
                f" {' and '.join(ignored)} says now: to start anew, run `bondwork cancel"
                f" {each.id}`, and then collect what is left"
            )
    return [each.id for each in adopted]


def _detach(session: Session, jobs: list[str], as_json: bool) -> int:
    def has_none(*states: State) -> bool:
        return not session.jobs.has_any(jobs, *states)

    unsent = (State.WAITING, State.DRAFTED, State.SUBMITTED)
    while True:
        collect.watch(session, jobs, lambda: has_none(*unsent))
        # What one server refuses may yet go to another, once it is refunded.
        session.wait_for(lambda: has_none(State.REFUSED, State.OWED), _REFUND_SECONDS)
        if has_none(*unsent):
            break
    leave_inputs_with_auditor(session, jobs)
    if as_json:
        print_json(jobs=jobs)
    lost = [t for t in session.jobs.every_try(jobs) if t.state != State.REPLACED and t.error]
    if lost:
        warn(f"no server took {counted(sum(task.size for task in lost), 'task')}: {lost[0].error}")
        _say(f"Run {_resuming(jobs)} to finish the rest, and to get your money back.")
        return 1
    when = "before the reveal window closes, or every task is audited at your cost"
    if kept := _kept_for(session, jobs):
        when = f"within {kept / 3600:,.0f} hours, while the auditor surely keeps the outputs"
    _say(f"The server has the inputs. Run {_resuming(jobs)} {when}.")
    return 0


def _kept_for(session: Session, jobs: list[str]) -> int:
    """Say for how many seconds the open tasks can wait, or give 0 unless all are metered."""
    tasks = (task for task in session.jobs.every_try(jobs) if task.state in UNFINISHED)
    return min((task.timing.keeps_outputs if task.meter else 0 for task in tasks), default=0)


def _resuming(jobs: list[str]) -> str:
    """Naming the job keeps the command from buying another that was left on purpose."""
    return f"`bondwork submit --resume{f' {jobs[0]}' if len(jobs) == 1 else ''}`"


def _say(message: str) -> None:
    print(printable(message), file=sys.stderr)
