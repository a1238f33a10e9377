"""These rules say what follows a task's ending: a result, a wait, or another try."""

import json
from collections.abc import Collection

from bondwork._client.engine.reveal import commits_to
from bondwork._client.results import Receipt
from bondwork._client.store.attempt import Attempt
from bondwork._protocol import messages
from bondwork._protocol.ledger import Ending

MAX_TRIES = 4
NOTHING_LEARNT = "{}"
REFUSAL = "the server refused it: "
_LEAST_PATIENCE, _REASON_SECONDS = 300, 3
_WITHOUT_OUTPUT = {
    "refunded": "the server did not release it, and it was refunded",
    "void": "it was drawn for audit, the auditor stayed silent, and it was refunded",
    "lapsed": "the server gave no sound output, and was paid since the auditor stayed silent",
    "paid": "the server was paid, but gave no sound output",
    "matched": "the auditor gave its verdict, but not its output",
    "slashed": "the auditor gave its verdict, but not its output",
}


def receipt_of(ending: Ending, transaction: bytes) -> Receipt:
    return Receipt(
        task=f"0x{ending.entry.id.hex()}",
        outcome=ending.outcome,
        wage=ending.wage,
        audited=ending.output_hash is not None,
        audit_fee=ending.fee,
        slashed=ending.slashed,
        deposit=ending.entry.deposit,
        audit_probability=ending.entry.audit_probability,
        transaction=f"0x{transaction.hex()}",
        server=ending.entry.parties.server,
    )


def stands(task: Attempt, receipt: Receipt, output: bytes | None) -> bool:
    """The result is the auditor's output, or else the one paid for. `output` is a hash."""
    if task.verdict and not task.items:
        return output == task.verdict
    return bool(receipt.wage) and commits_to(task.id, task.commitment, output)


def sources(task: Attempt, receipt: Receipt) -> list[str]:
    """List the roles that were paid for the output. Nobody has those of a slashed bundle."""
    if task.items and not receipt.wage:
        return []
    return ["server"] * bool(receipt.wage) + ["auditor"] * bool(receipt.audit_fee)


def lacks_report(task: Attempt) -> bool:
    return bool(task.items and task.verdict) and task.report is None


def has_expired(ending: Ending, now: float) -> bool:
    return ending.outcome == "refunded" and now > ending.entry.batch.terms.release_by


def patience(task: Attempt, ending: Ending, now: float) -> float:
    """Say until when to wait for an output, or for the reason for a refund."""
    if ending.outcome == "refunded":
        return now + _REASON_SECONDS
    terms = ending.entry.batch.terms
    kept = terms.release_by + terms.audit_window + task.timing.keeps_outputs if task.meter else 0
    return max(now + max(terms.audit_window, _LEAST_PATIENCE), kept)


def timing_text(task: Attempt, ending: Ending) -> str | None:
    """Add to a metered bundle's timing how early it was released."""
    if not (task.meter and (opened := ending.entry.audit)):
        return task.timing_text
    terms = ending.entry.batch.terms
    left = terms.release_by - (opened.verdict_by - terms.audit_window)
    return json.dumps(task.timing._replace(seconds_left=left))


def lacks_reason(task: Attempt) -> bool:
    """A server's refund may be seen before its refusal is heard."""
    return task.commitment is None and task.error is None and task.report is None


def why_no_output(task: Attempt, receipt: Receipt) -> str:
    if task.items and receipt.outcome == "slashed":
        return f"its bundle was slashed: {task.learnt.get('fault') or 'the audit found it wrong'}"
    if task.meter and receipt.outcome == "matched":
        return "its bundle was paid for, but neither the server nor the auditor gave the outputs"
    if receipt.outcome == "refunded" and task.error:
        return f"{task.error}; it was refunded"
    return _WITHOUT_OUTPUT[receipt.outcome]


def ran_out(task: Attempt, status: str) -> str:
    """Give what stands if no higher limit can be tried. The task's money is counted elsewhere."""
    receipt = json.loads(task.receipt or "{}") | {"wage": 0, "audit_fee": 0, "slashed": 0}
    return json.dumps([status, receipt | {"audited": False}])


def may_return(task: Attempt) -> bool:
    """Say whether the server that refused the task may well take it another time.

    If its job goes on, a task that we called off is one whose `cancel` got no answer in time.
    """
    code = task.learnt.get("code")
    if task.report is None:  # A release stored only the server's words.
        code = messages.Refusal.read((task.error or "").removeprefix(REFUSAL)).code
    return code in (messages.BUSY, messages.CANCELLED)


def to_avoid(task: Attempt, caught: Collection[str]) -> list[str] | None:
    """List the servers that another try must keep off, or give None if there is to be none."""
    avoided = task.avoided.split() + ([] if may_return(task) else [str(task.server)])
    if task.items and task.deal.on_slash != "ignore":
        # A caught server's plain task is audited in full, but of its bundle only a sample is.
        avoided += [server for server in caught if server not in avoided]
    if task.tries >= MAX_TRIES or set(task.deal.addresses) <= set(avoided):
        return None
    return avoided
