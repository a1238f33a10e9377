"""The table `bills`: what a server has committed to, or is about to, for each metered bundle."""

import sqlite3
from hashlib import sha256

from bondwork._protocol.metering.bill import item_at
from bondwork._work.blobs import DamagedBlob


class Bills:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def put(self, task: bytes, bill: bytes) -> None:
        row = (task, sha256(task + bill).digest(), bill)
        self._database.execute("REPLACE INTO bills VALUES (?, ?, ?)", row)

    def get(self, task: bytes) -> bytes | None:
        """It raises `DamagedBlob` for as long as a damaged bill is not replaced."""
        query = "SELECT checksum, CAST(bill AS BLOB) FROM bills WHERE task = ?"
        if (row := self._database.execute(query, (task,)).fetchone()) is None:
            return None
        if row[0] != sha256(task + row[1]).digest():
            raise DamagedBlob(f"the state is damaged: the bill of task {task.hex()[:16]}")
        return bytes(row[1])

    def item_at(self, task: bytes, position: int) -> int | None:
        """Say under which index the output at a position of the task's listing is stored."""
        return item_at(bill, position) if (bill := self.get(task)) else position
