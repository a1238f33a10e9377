"""The table `compile_times`: how long each module that was slow to compile has taken at most."""

import sqlite3

from bondwork._work.known import KNOWN_MODULES

_LEAST_SECONDS = 1.0


class CompileTimes:
    """A module that this machine has in its cache may still be new to an auditor."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def longest(self, module: bytes, seconds: float) -> float:
        """Count one more time. Our own runtimes count as nothing, since every party keeps them."""
        if module in KNOWN_MODULES:
            return 0.0
        query = "SELECT total(seconds) FROM compile_times WHERE module = ?"
        known = float(self._database.execute(query, (module,)).fetchone()[0])
        if seconds > max(known, _LEAST_SECONDS):
            self._database.execute("REPLACE INTO compile_times VALUES (?, ?)", (module, seconds))
        return max(known, seconds)
