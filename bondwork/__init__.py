"""Outsourced computation that a client can trust without redoing it.

The names in `__all__`, `bondwork.testing` and the command line are public. All else may change.
"""

from typing import TYPE_CHECKING, Any

from bondwork._base.imports import import_for_user, when_imported

__version__ = "0.2.0"
__all__ = [
    "BondworkError",
    "DoubtfulResults",
    "Executor",
    "Forecast",
    "LocalMarket",
    "PoolExecutor",
    "Program",
    "Receipt",
    "Result",
    "Summary",
    "TaskFailed",
    "local",
]
_HOMES = {
    "BondworkError": "_base.errors",
    "Forecast": "_client.planning.forecast",
    "Executor": "_client.api.executor",
    "LocalMarket": "_local.ready",
    "PoolExecutor": "_client.pool.executor",
    "Program": "_programs.program",
    "Summary": "_client.api.summary",
    "local": "_local.ready",
}

if TYPE_CHECKING:
    from bondwork._base.errors import BondworkError
    from bondwork._client.api.executor import Executor
    from bondwork._client.api.summary import Summary
    from bondwork._client.planning.forecast import Forecast
    from bondwork._client.pool.executor import PoolExecutor
    from bondwork._client.results import DoubtfulResults, Receipt, Result, TaskFailed
    from bondwork._local.ready import LocalMarket, local
    from bondwork._programs.program import Program
else:
    # Loaded on first use: the planner, the workers and the pytest plugin must not pay for web3.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'bondwork' has no attribute {name!r}")
        module = _HOMES.get(name, "_client.results")
        return getattr(import_for_user(f"bondwork.{module}"), name)

    def __dir__() -> list[str]:
        return __all__


def _joblib_backend(**settings: Any) -> object:
    return import_for_user("bondwork._client.pool.joblib_backend").Backend(**settings)


when_imported("joblib", lambda it: it.register_parallel_backend("bondwork", _joblib_backend))
