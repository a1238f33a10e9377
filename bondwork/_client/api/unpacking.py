"""A finished attempt is unpacked into a result for each item. A plain task is one item."""

import hashlib
from collections.abc import Iterator
from itertools import repeat

from bondwork._client.results import Receipt, Result, TaskFailed
from bondwork._client.store.attempt import Attempt
from bondwork._programs.outputs import succeeded
from bondwork._protocol import bundles
from bondwork._python.guest import ending
from bondwork._python.returned import Expected
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import OK, Output

Outcome = Result | TaskFailed


def receipts(task: Attempt) -> Iterator[Receipt | None]:
    """The items' parts of each amount add up to the whole, to the last unit."""
    if (whole := task.ending) is None:
        yield from repeat(None, task.size)
        return
    sample = task.audited_items
    (wage, more_wage), (fee, more_fee), (taken, more_taken) = (
        divmod(amount, task.size) for amount in (whole.wage, whole.audit_fee, whole.slashed)
    )
    for item in range(task.size):
        own = {
            "wage": wage + (item < more_wage),
            "audited": item in sample,
            "audit_fee": fee + (item < more_fee),
            "slashed": taken + (item < more_taken),
            "item": item if task.items else None,
        }
        yield Receipt(**vars(whole) | own)


def failures(task: Attempt, reason: str | None = None) -> Iterator[Outcome]:
    return (TaskFailed(reason or str(task.error), receipt) for receipt in receipts(task))


def results(
    task: Attempt, outputs: Iterator[bytes], expected: Expected | None
) -> Iterator[Outcome]:
    doubtful, ok_exit = bool(task.doubtful), task.deal.ok_exit
    pairs = zip(receipts(task), outputs, strict=True)
    for index, (receipt, encoded) in enumerate(pairs, start=task.position):
        assert receipt is not None
        output = Output.decode(encoded)
        data = ending.split(output.data)[0]
        yield Result(
            output=data,
            status=output.status,
            receipt=receipt,
            files=output.files,
            doubtful=doubtful and not receipt.audited,
            _index=index,
            _ok_exit=ok_exit,
            _sections=output.data[len(data) :],
            _expected=expected,
        )


def has_failed(outcome: Outcome) -> bool:
    if isinstance(outcome, TaskFailed):
        return True
    status = outcome.status
    return status != OK and not succeeded(Output(status, outcome.output), outcome._ok_exit)


def of_bundle(task: Attempt, files: BlobFolder, expected: Expected | None) -> Iterator[Outcome]:
    blob = task.packed_outputs
    if path := files.find(blob):
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").digest() == blob.hash:
                file.seek(0)
                yield from results(task, bundles.read_items(file.read, blob.size), expected)
                return
    yield from failures(task, f"the state is damaged: the data {blob.hash.hex()} fails its hash")
