"""Say what an output means to its client: success or failure, a value or a traceback."""

from collections.abc import Collection

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._python.guest import codec, ending
from bondwork._work import spec
from bondwork._work.spec import Output

_ADVICE = {
    spec.OUT_OF_FUEL: ": raise the limit `fuel`",
    spec.OUT_OF_MEMORY: ": raise the limit `memory`",
    spec.OUTPUT_TOO_LARGE: ": raise the limit `output-size`",
}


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


def value_of(status: str, output: bytes, ok_exit: Collection[int] = ()) -> object:
    """Return what a Python function returned, or the bytes that any other program wrote.

    A task that failed has no value, so that raises BondworkError, with the traceback if any.
    """
    if not succeeded(ended := Output(status, output), ok_exit):
        if traceback := error_of(ended):
            raise BondworkError(f"the task raised an exception:\n{traceback}")
        raise BondworkError(f"the task ended with {status}{_ADVICE.get(status, '')}")
    kind, _, content = ending.unpack(output)
    if kind != ending.VALUE:
        return output
    try:
        return codec.loads(content)
    except codec.Unfit as error:
        raise BondworkError(f"the task's value is malformed ({printable(str(error))})") from None
