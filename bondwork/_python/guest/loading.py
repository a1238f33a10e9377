"""Loads the user's code. This is done once for a job, so no input is known yet."""

from typing import Any

from . import packages, rebuild, sources


def install(job: dict[str, Any]) -> None:
    """Make the code that was sent importable. None of it runs yet."""
    sources.compiled.update(job["compiled"])
    if job["has_packages"]:
        packages.install()
    if job["modules"]:
        sources.install(job["modules"])


def load(job: dict[str, Any]) -> Any:
    """Return the function, or the code of the script."""
    return rebuild.load(job["function"]) if job["function"] else sources.code_of("__main__")


def check(job: dict[str, Any]) -> list[object]:
    """Return what keeps the code from loading, if anything, and the bytecode that was made."""
    return [_problem(job), sources.compiled]


def _problem(job: dict[str, Any]) -> list[str] | None:
    """Return the module that is missing, if it is one, and the error; or None if all is well."""
    step = ""
    try:
        for name in job["modules"]:
            sources.code_of(name)
        load(job)  # The user's modules that were sent as they are loaded exist only after this.
        for name, statement in job["imports"]:
            step = f"{statement}: "
            try:
                exec(statement, {})
            except BaseException as error:
                # A module of the user's may fail only because there is no input now.
                if isinstance(error, ImportError) or name not in job["modules"]:
                    raise
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        return [missing or "", f"{step}{type(error).__name__}: {error}"]
    return None
