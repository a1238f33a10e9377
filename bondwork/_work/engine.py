"""The rules by which fuel is counted, and whether the installed wasmtime keeps them."""

from functools import cache

from bondwork._base.text import printable
from bondwork._work.spec import HostFailure

ENGINE = "wasmtime-51"
"""Offers publish this name of the rules, whichever release of wasmtime keeps them."""


def check_engine() -> None:
    """Raise a BondworkError if this machine cannot run modules as the others do."""
    try:
        # Imported late: offers need the name above, and not wasmtime.
        from bondwork._sandbox import sandbox

        sandbox.on_thread(lambda: [sandbox.checked(version) for version in (1, 2)])
    except HostFailure:
        raise
    except (ImportError, AttributeError, TypeError) as error:
        raise unfit(f"lacks what the sandbox needs ({printable(str(error)[:100])})") from None
    except Exception as error:
        cause = printable(f"{type(error).__name__}: {error}"[:200])
        raise HostFailure(f"the sandbox cannot start on this machine: {cause}") from None


@cache
def wasmtime_release() -> str:
    from importlib.metadata import version

    return version("wasmtime")


def unfit(reason: str) -> HostFailure:
    return HostFailure(
        f"wasmtime {wasmtime_release()} {reason}: "
        f"install one that fits, as with pip install '{ENGINE.replace('-', '==')}.*'"
    )
