"""What a job that is taken up again makes of the settings that are given now."""

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._client.api.session import Session
from bondwork._client.store.attempt import UNFINISHED, State
from bondwork._config.settings import Settings


def apply_settings(session: Session, job: str, settings: Settings) -> None:
    """Before the job is adopted, since from then on its tasks go to the chain."""
    with session.jobs.reading() as store:
        found, cap = store.jobs.find(job), store.jobs.cap_of(job)
        if not (found and found.ready and store.tasks.is_uncollected(job)):
            return
        if store.is_alive(found.session):
            return
    if settings.max_spend is not None and (cap is None or settings.max_spend < cap):
        _lower_cap(session, job, settings.max_spend)
    deal, given = found.deal, settings.sources.given
    differs = {
        "challenge": settings.challenge != deal.challenge,
        "on-slash": settings.on_slash != deal.on_slash,
        "tolerance": "tolerance" in given
        and not any(t.sample for t in session.jobs.every_try([job])),
    }
    if ignored := [f"--{name}" for name, is_new in differs.items() if is_new and name in given]:
        warn(
            f"the job {job} keeps the terms that it started with, whatever {' and '.join(ignored)}"
            f" says now: to start anew, run `bondwork cancel {job}`, and then collect what is left"
        )


def _lower_cap(session: Session, job: str, cap: int) -> None:
    most, has_unsent = 0, False
    for task in session.jobs.every_try([job]):
        if receipt := task.ending:
            most += receipt.wage + receipt.audit_fee
        elif task.state in UNFINISHED:
            most += int(task.most)
        has_unsent |= task.state in (State.WAITING, State.DRAFTED)
    # What is on the chain already must be finished, whatever it costs.
    if has_unsent and most > cap:
        show = session.escrow.asset.format
        raise BondworkError(
            f"the job {job} may cost {show(most)}, over {show(cap)}: raise --max-spend, or drop"
            f" what is unsent with `bondwork cancel {job}`. Then resume it soon"
        )
    with session.jobs.writing() as store:
        store.jobs.add_cap(name := f"{session.jobs.session} {job}", cap)
        store.jobs.change(job, cap=name)
        store.jobs.commit(job, most, anyway=True)
