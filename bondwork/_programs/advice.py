"""Advice names the limit under which a trial would have ended, or says that there is none."""

import re
from collections.abc import Callable
from dataclasses import replace

from bondwork._programs.fuel import TRIAL_FUEL
from bondwork._programs.outputs import error_of
from bondwork._python.guest import ending
from bondwork._work import spec
from bondwork._work.spec import MIB, Limits, Output, Run

_NO_MEMORY = re.compile(r"[\w.]*MemoryError\b")
_KIB = 1024


def _lacks_memory(output: Output) -> bool:
    """Python raises an exception when it is denied memory, and so ends with an exit code."""
    last = (error_of(output) or "").rpartition("\n")[2]
    return output.status == spec.OUT_OF_MEMORY or bool(_NO_MEMORY.match(last))


def for_limit(output: Output, limits: Limits, retry: Callable[[Limits], Run]) -> str:
    """Return nothing unless a limit ended the trial. `retry` runs it under other limits."""
    roomy = replace(limits, fuel=max(limits.fuel, TRIAL_FUEL))
    if output.status == spec.OUT_OF_FUEL:
        return _for_fuel(limits, roomy, retry)
    if output.status == spec.OUTPUT_TOO_LARGE:
        return _for_output(limits, replace(roomy, output=spec.MAX_OUTPUT), retry)
    return _for_memory(roomy, retry) if _lacks_memory(output) else ""


def _for_fuel(limits: Limits, roomy: Limits, retry: Callable[[Limits], Run]) -> str:
    if roomy != limits and (run := retry(roomy)).output.status != spec.OUT_OF_FUEL:
        return f"It would end with `fuel` at {run.fuel}"
    if roomy.fuel == spec.MAX_FUEL:
        return "No task may have more fuel: split the work into smaller tasks"
    return (
        f"It needs more than {roomy.fuel:,}. If that is right, give the fuel as a number, which may"
        f" be up to {spec.MAX_FUEL:.0e}, or split the work into smaller tasks"
    )


def _for_output(limits: Limits, roomy: Limits, retry: Callable[[Limits], Run]) -> str:
    if limits.output < spec.MAX_OUTPUT and spec.carries_data((ended := retry(roomy).output).status):
        files = sum(spec.output_file_size(path, len(data)) for path, data in ended.files.items())
        size = len(ending.split(ended.data)[0]) + files
        return f"It would fit with `output-size` at {-(-size // _KIB)}KiB"
    return (
        f"No output may pass {spec.MAX_OUTPUT // MIB} MiB or {spec.MAX_OUTPUT_FILES:,} files:"
        " return less, compress it, or split the work into smaller tasks"
    )


def _for_memory(limits: Limits, retry: Callable[[Limits], Run]) -> str:
    memory = limits.memory
    while memory < spec.MAX_MEMORY:
        memory = min(max(1 << memory.bit_length(), MIB), spec.MAX_MEMORY)
        if not _lacks_memory(retry(replace(limits, memory=memory)).output):
            return f"It would fit with `memory` at {memory // MIB}MiB"
    return (
        f"No task may have more than {spec.MAX_MEMORY // MIB:,} MiB of memory, and that is too"
        " little: split the work into smaller tasks"
    )
