"""This is joblib's backend `bondwork`. A pool is open while a call of `Parallel` lasts."""

import copy
import re
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import joblib
from joblib.parallel import ParallelBackendBase

from bondwork._client.pool.executor import PoolExecutor
from bondwork._client.pool.gathering import MOST_CALLS

_USUAL_DISPATCH = re.compile(r"2 ?\* ?n_jobs")
_AHEAD_OF_A_GENERATOR = 1000


class Backend(ParallelBackendBase):  # type: ignore[misc]
    """`settings` are those of `PoolExecutor`. `max_spend` caps all of this backend's pools."""

    supports_retrieve_callback = True

    def __init__(self, nesting_level: int | None = None, **settings: Any) -> None:
        super().__init__(nesting_level=nesting_level)
        self._settings, self._lock = settings, threading.Lock()
        self._pool: PoolExecutor | None = None
        self._users, self._is_aborted = 0, False

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        """Programs cut their work into so many parts. With 1, joblib runs the calls here."""
        if n_jobs == 0:
            raise ValueError("n_jobs == 0 in Parallel has no meaning")
        return max(joblib.cpu_count(), 2) if n_jobs and n_jobs < 0 else n_jobs or 1

    def configure(self, n_jobs: int = 1, parallel: Any = None, **_: Any) -> int:
        # A few calls at a time would each be a job of their own.
        if parallel and _USUAL_DISPATCH.fullmatch(str(parallel.pre_dispatch)):
            parallel.pre_dispatch = (
                _AHEAD_OF_A_GENERATOR if parallel.return_generator else MOST_CALLS
            )
        return self.effective_n_jobs(n_jobs)

    def start_call(self) -> None:
        with self._lock:
            self._pool = self._pool or PoolExecutor(**self._settings)
            self._users += 1

    def stop_call(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users or not (pool := self._pool):
                return
            is_aborted, self._pool, self._is_aborted = self._is_aborted, None, False
            error = sys.exception() if is_aborted else None
            try:
                if is_aborted:
                    pool.shutdown(wait=False, cancel_futures=True)
                pool.__exit__(type(error), error, None)
            finally:
                if (cap := pool._buyer.cap) is not None:
                    self._settings["max_spend"] = max(cap - pool._buyer.committed(), 1)

    def abort_everything(self, ensure_ready: bool = True) -> None:
        """`stop_call` follows, and calls off what is left."""
        self._is_aborted = True

    def submit(self, func: Any, callback: Callable[[Any], None]) -> list[Future[Any]]:
        """`func` is a list of calls in joblib's wrapper. `callback` is due when all have ended."""
        assert self._pool is not None
        submit = self._pool.submit
        futures: list[Future[Any]] = [
            submit(_portable(function), *args, **keywords)
            for function, args, keywords in func.items
        ]
        left = list(range(len(futures)))

        def count(_: object) -> None:
            if left.pop() == 0:
                callback(futures)

        for future in futures:
            future.add_done_callback(count)
        return futures

    def retrieve_result_callback(self, out: list[Future[Any]]) -> list[Any]:
        return [future.result() for future in out]


def _portable(function: Any) -> Any:
    """scikit-learn sends all warning filters along, which would bring in each package they name."""
    if not type(function).__module__.startswith("sklearn."):
        return function
    if filters := vars(function).get("warning_filters"):
        function = copy.copy(function)
        homes = "builtins", "sklearn.exceptions"
        function.warning_filters = [each for each in filters if each[2].__module__ in homes]
    return function
