"""These settings say how a task runs and what it may use."""

from typing import Final, Literal

from bondwork._base.values import choice, size, whole
from bondwork._config.setting import Section, optional, repeated, switch
from bondwork._python.runtimes.catalogue import RUNTIMES
from bondwork._work import spec
from bondwork._work.reference import read_fuel

AUTO: Final = "auto"
PROGRAM_SETTINGS = ("runtime", "fuel", "memory", "output-size", "ok-exit")


def _fuel(text: str) -> int | Literal["auto"]:
    return AUTO if text.lower() == AUTO else read_fuel(text)


class ProgramSettings(Section):
    runtime = optional(
        choice(tuple(RUNTIMES)),
        "NAME",
        f"for Python: {' or '.join(RUNTIMES)} (default: the one that the imports need)",
    )
    fuel = optional(
        _fuel,
        "N",
        "each task's fuel limit, as a number or a time such as 90s; auto finds one"
        f" (default: auto for Python, else {spec.Limits.fuel})",
    )
    memory = optional(
        size(spec.PAGE, spec.MAX_MEMORY),
        "SIZE",
        f"each task's memory (default: {spec.Limits.memory // spec.MIB} MiB, and more for Python)",
    )
    output_size = optional(
        size(0, spec.MAX_OUTPUT),
        "SIZE",
        "each task's largest output"
        f" (default: {spec.Limits.output // spec.MIB} MiB, and more for Python)",
    )
    ok_exit = repeated(whole(0, 2**32 - 1), "CODE", "an exit code that means success, as 0 does")
    check_native = switch("compare a function's trials with runs on this machine", default=True)
    trust_models = switch("let a function's value hold scikit-learn models, which are not checked")
