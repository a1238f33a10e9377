"""The rules by which fuel is counted have a name, and the installed wasmtime must keep them."""

from functools import cache

from bondwork._work.spec import MachineFailure

ENGINE = "wasmtime-51"
"""Offers publish this name of the rules, whichever release of wasmtime keeps them."""


@cache
def wasmtime_release() -> str:
    from importlib.metadata import version

    return version("wasmtime")


def unfit(reason: str) -> MachineFailure:
    return MachineFailure(
        f"wasmtime {wasmtime_release()} {reason}: "
        f"install one that fits, as with pip install '{ENGINE.replace('-', '==')}.*'"
    )
