"""What follows when a task ends on the chain: a result, a wait, or another try. No I/O."""

from collections.abc import Collection

from bondwork._client.engine.reveal import commits_to
from bondwork._client.results import Receipt
from bondwork._client.store.attempt import Attempt
from bondwork._protocol.ledger import Ending
from bondwork._protocol.messages import TOO_BUSY

MAX_TRIES = 4
NOTHING_LEARNT = "{}"
REFUSAL = "the server refused it: "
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
    """Whether the output with this hash is the result: the auditor's, or else the one paid for."""
    if task.verdict and not task.items:
        return output == task.verdict
    return bool(receipt.wage) and commits_to(task.id, task.commitment, output)


def sources(task: Attempt, receipt: Receipt) -> list[str]:
    """Who was paid for the output, by role. Of a slashed bundle, nobody has the right ones."""
    if task.items and not receipt.wage:
        return []
    return ["server"] * bool(receipt.wage) + ["auditor"] * bool(receipt.audit_fee)


def lacks_report(task: Attempt) -> bool:
    return bool(task.items and task.verdict) and task.report is None


def has_expired(ending: Ending, now: float) -> bool:
    return ending.outcome == "refunded" and now > ending.entry.batch.terms.release_by


def lacks_reason(task: Attempt, receipt: Receipt) -> bool:
    """A server's refund may be seen before its refusal is heard."""
    return receipt.outcome == "refunded" and task.error is None and task.report is None


def why_no_output(task: Attempt, receipt: Receipt, fault: str | None) -> str:
    """`fault` is what the auditor reported of a bundle."""
    if task.items and receipt.outcome == "slashed":
        return f"its bundle was slashed: {fault or 'the audit found it wrong'}"
    if receipt.outcome == "refunded" and task.error:
        return f"{task.error}; it was refunded"
    return _WITHOUT_OUTPUT[receipt.outcome]


def was_too_busy(task: Attempt) -> bool:
    return (task.error or "").startswith(REFUSAL + TOO_BUSY)


def to_avoid(task: Attempt, caught: Collection[str]) -> list[str] | None:
    """The servers that another try must keep off, or None if there is to be no other try."""
    avoided = task.avoided.split() + ([] if was_too_busy(task) else [str(task.server)])
    if task.items and task.deal.on_slash != "ignore":
        # A caught server's plain task is audited in full, but of its bundle only a sample is.
        avoided += [server for server in caught if server not in avoided]
    if task.tries >= MAX_TRIES or set(task.deal.addresses) <= set(avoided):
        return None
    return avoided
