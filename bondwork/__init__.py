"""Outsourced computation that a client can trust without redoing it.

The names in `__all__`, `bondwork.testing` and the command line are public. All else may change.
"""

from typing import TYPE_CHECKING

__version__ = "0.2.0"
__all__ = [
    "BondworkError",
    "DoubtfulResults",
    "Executor",
    "LocalMarket",
    "Program",
    "Receipt",
    "Result",
    "Summary",
    "TaskFailed",
    "local",
]
_HOMES = {
    "BondworkError": "_base.errors",
    "Executor": "_client.api.executor",
    "LocalMarket": "_local.ready",
    "Program": "_programs.program",
    "Summary": "_client.api.summary",
    "local": "_local.ready",
}

if TYPE_CHECKING:
    from bondwork._base.errors import BondworkError
    from bondwork._client.api.executor import Executor
    from bondwork._client.api.summary import Summary
    from bondwork._client.results import DoubtfulResults, Receipt, Result, TaskFailed
    from bondwork._local.ready import LocalMarket, local
    from bondwork._programs.program import Program
else:
    # Loaded on first use: the planner, the workers and the pytest plugin must not pay for web3.
    def __getattr__(name: str) -> object:
        from bondwork._base.imports import import_for_user

        if name not in __all__:
            raise AttributeError(f"module 'bondwork' has no attribute {name!r}")
        module = _HOMES.get(name, "_client.results")
        return getattr(import_for_user(f"bondwork.{module}"), name)

    def __dir__() -> list[str]:
        return __all__
