"""A client remembers this of servers and auditors. Writes join the caller's transaction."""

import sqlite3
from typing import NamedTuple

from bondwork._party.peer import Contact


class Record(NamedTuple):
    """A record says how a server has done in this client's audits."""

    matches: int = 0
    caught: bool = False


class PeerTable:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def url(self, role: str, address: str | None) -> str | None:
        query = "SELECT url FROM peers WHERE role = ? AND address = ?"
        rows = self._database.execute(query, (role, address)).fetchall()
        return rows[0][0] if rows else None

    def record(self, server: str | None) -> Record:
        query = "SELECT matches, caught FROM peers WHERE role = 'server' AND address = ?"
        rows = self._database.execute(query, (server,)).fetchall()
        return Record(rows[0][0], bool(rows[0][1])) if rows else Record()

    def caught(self) -> list[str]:
        rows = self._database.execute("SELECT address FROM peers WHERE caught")
        return [address for (address,) in rows]

    def met(self, role: str, contact: Contact) -> None:
        self._set(role, contact.address, "url", contact.url)

    def matched(self, server: str) -> None:
        self._set("server", server, "matches", self.record(server).matches + 1)

    def set_caught(self, server: str, caught: bool) -> None:
        """Either way, its record starts again."""
        self._set("server", server, "caught", caught)
        self._set("server", server, "matches", 0)

    def _set(self, role: str, address: str | None, column: str, value: object) -> None:
        self._database.execute(
            f"INSERT INTO peers (role, address, {column}) VALUES (?1, ?2, ?3)"
            f" ON CONFLICT DO UPDATE SET {column} = ?3 WHERE {column} IS NOT ?3",
            (role, address, value),
        )
