"""A client gets these back for a task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from bondwork._base.errors import BondworkError

if TYPE_CHECKING:
    from bondwork._python.returned import Expected


@dataclass(frozen=True, kw_only=True)
class Receipt:
    """A receipt says how a task ended on the chain. Money is in the asset's smallest unit.

    An item of a bundle has its own part of each amount that changed hands.
    """

    task: str
    """This is the task's id."""
    outcome: str
    """It is `paid`, `matched`, `slashed`, `void`, `lapsed` or `refunded`."""
    wage: int
    """The server was paid this."""
    audited: bool
    """The auditor ran the task and gave a verdict, or ran the item in its sample."""
    audit_fee: int
    """The auditor was paid this."""
    slashed: int
    """The task's verdict took this deposit from the server for the client."""
    deposit: int
    """The task's lot had this deposit."""
    audit_probability: float
    """The draw had this chance of picking the task."""
    transaction: str
    """The transaction with this hash ended the task."""
    server: str | None = None
    """This is the server's address."""
    item: int | None = None
    """An item has this place in its bundle."""
    fuel: int | None = None
    """An item of a metered bundle used this fuel. It is None where there is no bill to say so."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The output is the server's, or the auditor's if the server was wrong or withheld it."""

    output: bytes
    status: str
    """It is `ok`, or says how the program failed, such as `exit-1`, `trap` or `out-of-fuel`."""
    receipt: Receipt
    files: Mapping[str, bytes] = field(default_factory=dict, hash=False)
    """The program created or changed these files, given by path."""
    doubtful: bool = False
    """Nobody checked this output, and its server was caught or its bundle's audit lapsed."""
    _index: int = field(default=0, repr=False, compare=False)
    _ok_exit: tuple[int, ...] = field(default=(), repr=False, compare=False)
    _sections: bytes = field(default=b"", repr=False)
    """A Python task's exception and log follow `output` in what its server committed to."""
    _expected: "Expected | None" = field(default=None, repr=False, compare=False)
    _has_sections: bool = field(default=True, repr=False, compare=False)

    @property
    def value(self) -> Any:
        """This is what a Python function returned, or the bytes that any other program wrote.

        If the program failed, this raises `BondworkError`, with the traceback of an exception.
        """
        from bondwork._programs.outputs import value_of

        if not self._has_sections and self.exception is None:
            return self.output
        try:
            return value_of(self.status, self.output, self._ok_exit, self._expected)
        except BondworkError as error:
            raise BondworkError(f"input {self._index}: {error}") from None

    @property
    def exception(self) -> Exception | None:
        """This is what a Python task raised, with its traceback as the `__cause__`.

        It is a `BondworkError` if the program failed in another way, and None if it succeeded.
        """
        from bondwork._programs.outputs import exception_of

        whole = self.output + self._sections
        return exception_of(self.status, whole, self._ok_exit, self._expected)

    @property
    def log(self) -> str:
        """This is what a Python function printed or logged, or what a script wrote to stderr."""
        from bondwork._programs.outputs import log_of

        return log_of(self._sections)


class TaskFailed(BondworkError):
    """A task ended with no output to trust. `receipt` is None if it never reached the chain."""

    def __init__(self, message: str, receipt: Receipt | None = None) -> None:
        super().__init__(message)
        self.receipt = receipt


@dataclass(frozen=True)
class Doubt:
    """A result was handed out, and may be wrong."""

    index: int
    """Its input has this place in its `map`. After `submit` it is 0."""
    result: Result
    redone: Result | None
    """Another server made this of the same input. It is None if the task could not be redone."""


class DoubtfulResults(BondworkError):
    """Results were handed out unchecked, from a server that was caught or an audit that lapsed.

    `doubts` leaves out those that another server has since confirmed.
    """

    def __init__(self, message: str, doubts: Sequence[Doubt] = ()) -> None:
        super().__init__(message)
        self.doubts = doubts
