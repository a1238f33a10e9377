"""A pool gives one of these futures for each call."""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import Future, _base
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, TypeVar

from bondwork._base import forks
from bondwork._base.errors import BondworkError
from bondwork._client.api.jobs import FORKED
from bondwork._client.results import Doubt, DoubtfulResults, Receipt, Result

Value = TypeVar("Value")


@dataclass(eq=False)
class Purchase:
    """The futures of one job share this."""

    job: str
    doubted: set[str] = field(default_factory=set)
    """These tasks' outputs were handed out, and their server has been caught since."""


class CallFuture(Future[Value]):
    """It is pending until its call is bought, and then running."""

    receipt: Receipt | None = None
    """This says how its task ended on the chain. It is None if nothing was bought."""
    files: Mapping[str, bytes] = MappingProxyType({})
    """The call created or changed these files in the sandbox."""
    _purchase: Purchase | None = None
    _size = 0
    """This counts the bytes of its output."""
    _is_unwanted = False
    """This tells the buyer of a call that was given up when it was too late to `cancel` it."""

    def __init__(self) -> None:
        super().__init__()
        forks.private(self, CallFuture._disown)

    def result(self, timeout: float | None = None) -> Value:
        if doubt := self._doubt():
            raise doubt
        return super().result(timeout)

    def exception(self, timeout: float | None = None) -> BaseException | None:
        return self._doubt() or super().exception(timeout)

    def _doubt(self) -> DoubtfulResults | None:
        receipt, purchase = self.receipt, self._purchase
        if receipt and purchase and receipt.task in purchase.doubted and not receipt.audited:
            return doubtful()
        return None

    def _disown(self) -> None:
        """In a forked child no thread would end it, or let go of a lock that it held."""
        self._condition = threading.Condition()
        if not self.done():
            super().__init__()  # This drops the parent's callbacks, which must not run twice.
            self.set_exception(BondworkError(FORKED))


def doubtful(result: Result | None = None) -> DoubtfulResults:
    return DoubtfulResults(
        "a server was caught with a wrong result, or an audit gave no verdict, so values that"
        " nobody checked cannot be trusted: run these calls again, with another server",
        [Doubt(result._index, result, None)] if result else [],
    )


def abandon(futures: Sequence[CallFuture[Any]]) -> set[str]:
    """Cancel what is pending, and return the jobs of the calls that are running."""
    for future in futures:
        future._is_unwanted = True
    running = [future for future in futures if not future.cancel()]
    return {future._purchase.job for future in running if future._purchase and not future.done()}


def call_off(future: Future[Value]) -> None:
    """End a running future as cancelled, which `Future` has no method for."""
    with future._condition:
        future._state = _base.PENDING
    future.cancel()
    future.set_running_or_notify_cancel()
