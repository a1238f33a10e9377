"""Say what an output means to its client: success or failure, a value or an exception, a log."""

from collections.abc import Collection
from contextlib import suppress
from itertools import dropwhile

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._python.guest import codec, ending
from bondwork._python.guest.codec import exceptions
from bondwork._python.guest.main import JOB
from bondwork._python.returned import Expected
from bondwork._work import spec
from bondwork._work.spec import Code, Output, Run, Setup

_ASK = "a trial of this input names a value that is enough, if there is one"
_ADVICE = {
    spec.OUT_OF_FUEL: f": it passed the limit `fuel`, and {_ASK}."
    " An automatic limit rises only as far as `max-spend` and your balance allow",
    spec.OUT_OF_MEMORY: f": it passed the limit `memory`, and {_ASK}",
    spec.OUTPUT_TOO_LARGE: ": it passed the limit `output-size`, which can be"
    f" {spec.MAX_OUTPUT // spec.MIB} MiB at most. Past that, return less or split the task",
}


class RemoteTraceback(Exception):
    """This is the cause of an exception that a task raised. Its text is the task's traceback."""


def has_sections(code: Code) -> bool:
    """Only Python marks an exception and a log in its output. Others may write such marks too."""
    return isinstance(code, Setup) and JOB in code.files


def succeeded(output: Output, ok_exit: Collection[int] = ()) -> bool:
    """Say whether it exited with 0 or one of `ok_exit`. An exception fails with any code."""
    if output.status == spec.OK:
        return True
    return output.status in {f"exit-{code}" for code in ok_exit} and error_of(output) is None


def error_of(output: Output) -> str | None:
    """Return the traceback of a Python task that raised, with control characters escaped."""
    kind, _, content = ending.unpack(output.data)
    if kind != ending.ERROR or output.status == spec.OK:
        return None
    return "\n".join(map(printable, content.decode(errors="replace").rstrip().split("\n")))


def log_of(output: bytes) -> str:
    """Return a Python task's log, with control characters other than tabs and newlines escaped."""
    return _as_text(ending.split(output)[2][: ending.LONGEST_LOG])


def printed_by(run: Run) -> str:
    """Return a trial's log. One that a limit ended has none, but its stderr was kept."""
    return log_of(run.output.data) or _as_text(run.stderr)


def _as_text(log: bytes) -> str:
    text = log.decode(errors="replace")
    return "\n".join("\t".join(map(printable, line.split("\t"))) for line in text.split("\n"))


def value_of(
    status: str, output: bytes, ok_exit: Collection[int] = (), expected: Expected | None = None
) -> object:
    """Return what a Python function returned, or the bytes that any other program wrote.

    A task that failed has no value, so that raises BondworkError, with the traceback if any.
    """
    if not succeeded(ended := Output(status, output), ok_exit):
        if traceback := error_of(ended):
            raise BondworkError(f"the task raised an exception:\n{traceback}")
        raise _stopped(status)
    kind, _, content = ending.unpack(output)
    if kind != ending.VALUE:
        return ending.split(output)[0]
    try:
        return (expected or Expected()).value(content)
    except codec.Unfit as error:
        reason = printable(str(error))
        raise BondworkError(f"the task's value is malformed or unfit ({reason})") from None


def exception_of(
    status: str, output: bytes, ok_exit: Collection[int] = (), expected: Expected | None = None
) -> Exception | None:
    """Return what a task raised, or a BondworkError if it failed in another way, or else None."""
    if succeeded(ended := Output(status, output), ok_exit):
        return None
    if (traceback := error_of(ended)) is None:
        return _stopped(status)
    error = None
    with suppress(codec.Unfit):
        error = (expected or Expected()).exception(ending.split(output)[1])
    error = _named_in(traceback) if error is None else error
    # The class may be frozen, or have a __setattr__ of its own.
    vars(BaseException)["__cause__"].__set__(error, RemoteTraceback(f"\n{traceback}"))
    return error


def _named_in(traceback: str) -> Exception:
    """Make what follows the last frame, for an output that has no section for its exception."""
    lines = traceback.rpartition('\n  File "')[2].split("\n")
    last = "\n".join(dropwhile(lambda line: line.startswith(" "), lines[1:])) or lines[0]
    name, _, message = last.partition(": ")
    module, _, own = name.rpartition(".")
    lineage = [f"{module or 'builtins'}:{own}"]
    return exceptions.build(lineage, [message] if message else [], {}, message, lambda _: None)


def _stopped(status: str) -> BondworkError:
    return BondworkError(f"the task ended with {status}{_ADVICE.get(status, '')}")
