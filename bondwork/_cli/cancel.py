"""Call off a job: drop what is unsent, and ask the server to refund what it has not started.

What the server has started is still paid for, and `bondwork submit --resume` collects it.
"""

import argparse
from contextlib import closing

from bondwork._base.errors import BondworkError
from bondwork._base.text import counted
from bondwork._cli.options import NODE, SENDING, add_json, add_settings, print_json, settings_from
from bondwork._client.api.session import Session
from bondwork._client.store.attempt import UNFINISHED, State
from bondwork._config.connect import connect

EXAMPLE = "bondwork cancel 3f9a1c07be52"
_ANSWER_SECONDS, _REFUND_SECONDS = 3.0, 20.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="as `bondwork status` lists it")
    add_json(parser)
    add_settings(parser, ("server", "auditor", *NODE, "confirmations", *SENDING))


def run(args: argparse.Namespace) -> None:
    settings, job = settings_from(args, "client"), args.job
    with closing(Session(*connect(settings))) as session:
        jobs = session.jobs
        with jobs.reading() as store:
            found = store.uncollected(job)
        if not found:
            raise BondworkError(f"there is no job {job} to cancel: `bondwork status` lists them")
        is_attended = store.is_alive(found.session)
        session.meeting.meet_again(settings)
        jobs.cancel([job])
        session.wake()
        # A server leaves out of its answer what it has started, so that may never be refunded.
        session.wait_for(lambda: not jobs.has_any([job], *UNFINISHED), _ANSWER_SECONDS)
        unsettled = State.DRAFTED, State.SUBMITTED, State.REFUSED
        session.wait_for(lambda: not jobs.has_any([job], *unsettled), _REFUND_SECONDS)
        if not is_attended:
            with jobs.reading() as store:
                jobs.collected(store.tasks.of_job(job, State.CANCELLED, State.FAILED))
        counts = jobs.counts([job])
    cancelled, done = counts[State.CANCELLED] + counts[State.FAILED], counts[State.DONE]
    still_open = sum(counts[state] for state in UNFINISHED)
    if args.json:
        print_json(job=job, cancelled=cancelled, done=done, open=still_open)
        return
    print(f"Cancelled {counted(cancelled, 'task')}; {done:,} done; {still_open:,} still open")
    if (done or still_open) and not is_attended:
        warning = ", before a missed reveal costs audit fees" if still_open else ""
        print(f"Collect the rest with `bondwork submit --resume {job}`{warning}")
