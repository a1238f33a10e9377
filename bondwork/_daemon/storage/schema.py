"""A server and an auditor have the same tables. A released step never changes."""

from bondwork._chain.following import follower
from bondwork._store import works
from bondwork._store.database import Schema

VERSION_1 = """
CREATE TABLE tasks (
    id BLOB PRIMARY KEY, client TEXT NOT NULL, work BLOB NOT NULL, output BLOB,
    outcome TEXT, ended_at REAL
);
"""
VERSION_2 = """
-- `size` is about how many bytes the task keeps on the disk. A bundle has no `output`.
ALTER TABLE tasks ADD COLUMN size INTEGER NOT NULL DEFAULT 0;
ALTER TABLE tasks ADD COLUMN taken_at REAL NOT NULL DEFAULT 0;
-- Until `kept_until`, an ended task is not dropped to make room.
ALTER TABLE tasks ADD COLUMN kept_until REAL NOT NULL DEFAULT 0;
CREATE INDEX tasks_kept ON tasks (client, kept_until, size) WHERE kept_until > 0;
CREATE INDEX tasks_by_end ON tasks (ended_at);
CREATE TABLE refusals (
    task BLOB PRIMARY KEY, client TEXT NOT NULL, reason TEXT NOT NULL, at REAL NOT NULL
);
CREATE INDEX refusals_by_time ON refusals (at);
CREATE TABLE chunks (
    task BLOB NOT NULL, first INTEGER NOT NULL, count INTEGER NOT NULL, seconds REAL NOT NULL,
    -- `checksum` covers `task`, `first` and `hashes`, and `hashes` the packed `outputs`.
    checksum BLOB NOT NULL, hashes BLOB NOT NULL, outputs BLOB NOT NULL,
    PRIMARY KEY (task, first)
);
CREATE TABLE audits (
    task BLOB PRIMARY KEY, server TEXT NOT NULL, commitment BLOB NOT NULL,
    client_has_outputs INTEGER, is_run INTEGER NOT NULL, fault TEXT,
    -- Lists of positions, in JSON.
    sample TEXT NOT NULL, wrong TEXT NOT NULL,
    hashes BLOB
);
CREATE TABLE sampled (
    task BLOB NOT NULL, position INTEGER NOT NULL, checksum BLOB NOT NULL, input BLOB NOT NULL,
    PRIMARY KEY (task, position)
);
-- The most room for a sender that was on offer when a task that is still open was released.
CREATE TABLE offered (room REAL NOT NULL);
INSERT INTO offered VALUES (0);
-- An auditor that is taken off the list is still owed the evidence for its open audits.
CREATE TABLE auditors (address TEXT PRIMARY KEY, url TEXT NOT NULL);
"""
VERSION_3 = """
ALTER TABLE tasks ADD COLUMN is_metered INTEGER NOT NULL DEFAULT 0;
-- A server starts no further item of a metered bundle that its client has cancelled.
ALTER TABLE tasks ADD COLUMN is_cancelled INTEGER NOT NULL DEFAULT 0;
-- A server has the fuel and the size of each metered item here, under the row's checksum.
ALTER TABLE chunks ADD COLUMN used BLOB NOT NULL DEFAULT x'';
CREATE TABLE bills (task BLOB PRIMARY KEY, checksum BLOB NOT NULL, bill BLOB NOT NULL);
-- An auditor has admitted these metered bundles, and owes their outputs for so many seconds.
CREATE TABLE admissions (task BLOB PRIMARY KEY, keeps_outputs INTEGER NOT NULL);
CREATE TABLE compile_times (module BLOB PRIMARY KEY, seconds REAL NOT NULL);
"""
SCHEMA = Schema(
    (
        (follower.VERSION_1, works.VERSION_1, VERSION_1),
        (follower.VERSION_2, works.VERSION_2, VERSION_2),
        (VERSION_3,),
    )
)
SWEEP = tuple(
    f"DELETE FROM {table} WHERE task NOT IN (SELECT id FROM tasks)"
    for table in ("chunks", "audits", "sampled", "bills", "admissions")
)
