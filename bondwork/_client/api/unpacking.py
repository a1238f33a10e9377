"""A finished attempt is unpacked into a result for each item. A plain task is one item."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress, count, repeat

from bondwork._client.results import Receipt, Result, TaskFailed
from bondwork._client.store import packed
from bondwork._client.store.attempt import PASSED_ON, Attempt, State
from bondwork._programs.outputs import succeeded
from bondwork._protocol.metering.bill import Bill
from bondwork._protocol.outline import Outline
from bondwork._python.guest import ending
from bondwork._python.returned import Expected
from bondwork._work.blobs import BlobFolder, DamagedBlob
from bondwork._work.spec import OK, Output

Outcome = Result | TaskFailed


def receipts(task: Attempt, bill: Bill | None = None) -> Iterator[Receipt | None]:
    """The items' parts of each amount add up to the whole, to the last unit.

    They are equal or, with a bill, in proportion to what each item added to the wage.
    """
    if (whole := task.ending) is None:
        yield from repeat(None, task.size)
        return
    sample, items = task.audited_items, task.own_items
    fuels: Sequence[int | None] = [None] * len(items)
    weights = [1] * len(items)
    if bill:
        row = dict(zip(bill.indices, count()))
        fuels = [bill.lines[row[item]].fuel for item in items]
        weights = [bill.weights[row[item]] for item in items]
    shares = (_shares(amount, weights) for amount in (whole.wage, whole.audit_fee, whole.slashed))
    for item, fuel, wage, fee, taken in zip(items, fuels, *shares, strict=True):
        own = {
            "wage": wage,
            "audited": item in sample,
            "audit_fee": fee,
            "slashed": taken,
            "item": item if task.items else None,
            "fuel": fuel,
        }
        yield Receipt(**vars(whole) | own)


def _shares(amount: int, weights: Sequence[int]) -> list[int]:
    if not amount:
        return [0] * len(weights)
    total = sum(weights)
    shares = [amount * weight // total for weight in weights]
    left = amount - sum(shares)
    return [share + (position < left) for position, share in enumerate(shares)]


def failures(task: Attempt, reason: str | None = None) -> Iterator[Outcome]:
    if task.ran_out and task.state == State.FAILED and not task.receipt:
        status, receipt = json.loads(task.ran_out)
        result = Result(output=b"", status=status, receipt=Receipt(**receipt))
        return (replace(result, _index=place) for place in task.places)
    return (TaskFailed(reason or str(task.error), receipt) for receipt in receipts(task))


def results(
    task: Attempt,
    outputs: Iterator[bytes],
    expected: Expected | None,
    bill: Bill | None = None,
    has_sections: bool = True,
) -> Iterator[Outcome]:
    doubtful, ok_exit = bool(task.doubtful), task.deal.ok_exit
    for index, receipt, encoded in zip(task.places, receipts(task, bill), outputs, strict=True):
        assert receipt is not None
        output = Output.decode(encoded)
        data = ending.split(output.data)[0] if has_sections else output.data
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
            _has_sections=has_sections,
        )


def of_bundle(
    task: Attempt,
    files: BlobFolder,
    metered: Outline | None,
    expected: Expected | None,
    has_sections: bool = True,
) -> Iterator[Outcome]:
    try:
        bill, outputs = packed.read(files, task, metered)
    except DamagedBlob as error:
        yield from failures(task, str(error))
        return
    if task.passed_on:
        places = task.item_places
        listed = bill.indices if bill else range(task.items)
        outputs = compress(outputs, (places[item] != PASSED_ON for item in listed))
    yield from results(task, outputs, expected, bill, has_sections)


class InOrder:
    """It puts a job's outcomes in the order of the inputs, given the tasks by their first input."""

    def __init__(self) -> None:
        self._place = 0
        self._begun: dict[int, tuple[Attempt, Iterator[int], Iterator[Outcome]]] = {}

    def add(
        self, task: Attempt, outcomes: Iterator[Outcome]
    ) -> Iterator[tuple[int, Outcome, Attempt | None]]:
        """Yield each place that is due with its outcome, and its task if that has no more."""
        places = iter(task.places)
        self._begun[next(places)] = task, places, outcomes
        while own := self._begun.pop(self._place, None):
            task, places, outcomes = own
            if (following := next(places, None)) is not None:
                self._begun[following] = own
            self._place += 1
            yield self._place - 1, next(outcomes), task if following is None else None


def has_failed(outcome: Outcome) -> bool:
    if isinstance(outcome, TaskFailed):
        return True
    status = outcome.status
    return status != OK and not succeeded(Output(status, outcome.output), outcome._ok_exit)
