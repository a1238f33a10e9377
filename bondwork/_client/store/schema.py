"""These steps build the client's database, version by version."""

import json
import sqlite3

from bondwork._chain.following import follower
from bondwork._store import works
from bondwork._store.database import Schema

_VERSION_1 = """
-- `session` waits for the job. `ready` is set once all its tasks are in.
CREATE TABLE jobs (id TEXT PRIMARY KEY, deal TEXT NOT NULL, session TEXT, ready INTEGER DEFAULT 0);
-- `seen` is set once the chain shows the batch.
CREATE TABLE batches (id BLOB PRIMARY KEY, terms TEXT NOT NULL, seen INTEGER DEFAULT 0);
CREATE TABLE tasks (
    number INTEGER PRIMARY KEY AUTOINCREMENT, job TEXT NOT NULL, name BLOB NOT NULL,
    work BLOB NOT NULL, cost TEXT NOT NULL, audit_cost TEXT NOT NULL, budget TEXT NOT NULL,
    -- Set when the task is put in a batch; `revealed_for` is the release that its secret went to.
    batch BLOB, id BLOB UNIQUE, secret BLOB, revealed_for BLOB,
    -- `delivered` is set once the server has answered the input, and `output` is a blob's hash.
    delivered INTEGER DEFAULT 0, output BLOB, error TEXT,
    receipt TEXT,
    -- `finished` numbers the tasks in the order in which they finish.
    finished INTEGER UNIQUE, ended_at REAL
);
-- The highest `finished` ever, which must not fall when old tasks are swept.
CREATE TABLE turns (last INTEGER NOT NULL);
INSERT INTO turns VALUES (0);
CREATE TRIGGER take_turn AFTER UPDATE OF finished ON tasks
    BEGIN UPDATE turns SET last = max(last, new.finished); END;
CREATE INDEX tasks_by_job ON tasks (job, number);
CREATE INDEX tasks_by_batch ON tasks (batch, finished, job);
CREATE INDEX tasks_unfinished ON tasks (job) WHERE finished IS NULL;
CREATE INDEX batches_unseen ON batches (seen);
"""

_VERSION_2 = """
DROP TRIGGER take_turn;
ALTER TABLE tasks RENAME TO tasks_1;
CREATE TABLE tasks (
    number INTEGER PRIMARY KEY AUTOINCREMENT, job TEXT NOT NULL,
    -- The place in the job of its input or, if it is a bundle of `items`, of its first one.
    position INTEGER NOT NULL, items INTEGER NOT NULL DEFAULT 0,
    -- How many of its items an audit runs; for a plain task, 1 if it is in the job's sample.
    sample INTEGER NOT NULL DEFAULT 0,
    -- `most` is the most that it may lock, at the prices that the job was started under.
    work BLOB NOT NULL, wished_budget TEXT, most TEXT NOT NULL,
    -- A later try keeps off the servers in `avoided`. If it fails, the row `fallback` stands.
    tries INTEGER NOT NULL DEFAULT 1, avoided TEXT NOT NULL DEFAULT '', fallback INTEGER,
    state TEXT NOT NULL,
    -- Set when it is put in a batch; `revealed_for` is the release that its secret went to.
    server TEXT, cost TEXT, audit_cost TEXT, budget TEXT,
    batch BLOB, id BLOB UNIQUE, secret BLOB, revealed_for BLOB,
    -- The hash of the output that is here. A bundle's outputs are in the file `packed`.
    output BLOB, packed BLOB, packed_size INTEGER,
    -- Set when it ends on the chain: the server's commitment, the auditor's hash, and what
    -- was then learnt of it: the auditor's report on a bundle, or `{}` after asking in vain.
    commitment BLOB, verdict BLOB, owed_until REAL, report TEXT,
    error TEXT, receipt TEXT, doubtful INTEGER NOT NULL DEFAULT 0,
    -- `finished` numbers the tasks in the order in which they finish.
    finished INTEGER UNIQUE, ended_at REAL,
    -- Where the output belongs, for the caller. A bundle has a name for each item, packed.
    name BLOB NOT NULL
);
-- `stopped` says why no more of a job is to be bought. `unsent` is set while a task may be waiting.
ALTER TABLE jobs ADD COLUMN stopped TEXT;
ALTER TABLE jobs ADD COLUMN unsent INTEGER NOT NULL DEFAULT 1;
ALTER TABLE jobs ADD COLUMN cap TEXT;
-- `committed` is what the jobs under a cap have spent, and the most that they may yet.
CREATE TABLE caps (id TEXT PRIMARY KEY, most TEXT NOT NULL, committed TEXT NOT NULL);
-- `url` is the last at which the party was met. `caught` is set from a slash until it is forgiven.
CREATE TABLE peers (
    role TEXT, address TEXT, url TEXT,
    matches INTEGER NOT NULL DEFAULT 0, caught INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (role, address)
);
-- What the running client waits for, in words, and how many items of open bundles are computed.
CREATE TABLE waits (text TEXT, computed INTEGER NOT NULL);
INSERT INTO waits VALUES (NULL, 0);
"""
_VERSION_2_REST = """
DROP TABLE tasks_1;
INSERT INTO peers (role, address, caught)
    SELECT DISTINCT 'server', server, 1 FROM tasks
    WHERE json_extract(receipt, '$.outcome') = 'slashed';
UPDATE tasks SET doubtful = 1
    WHERE state = 'done' AND verdict IS NULL AND server IN (SELECT address FROM peers);
DROP INDEX batches_unseen;
CREATE TRIGGER take_turn AFTER UPDATE OF finished ON tasks WHEN new.finished NOT NULL
    BEGIN UPDATE turns SET last = max(last, new.finished); END;
CREATE INDEX tasks_by_job ON tasks (job, position);
CREATE INDEX tasks_by_state ON tasks (state, job, position, items);
CREATE INDEX tasks_by_batch ON tasks (batch) WHERE batch NOT NULL;
CREATE INDEX tasks_uncollected ON tasks (job) WHERE ended_at IS NULL;
CREATE INDEX tasks_doubtful ON tasks (job) WHERE doubtful;
CREATE INDEX jobs_by_session ON jobs (session);
CREATE INDEX jobs_unsent ON jobs (session) WHERE unsent AND ready;
"""
# A task that has a receipt and still lacks its output counts as open: its ending is read again.
_COPY_TASKS = """
INSERT INTO tasks (
    number, job, position, work, wished_budget, most, state, server, cost, audit_cost, budget,
    batch, id, secret, revealed_for, output, verdict, error, receipt, finished, ended_at, name
)
SELECT
    number, job, row_number() OVER (PARTITION BY job ORDER BY number) - 1,
    work, budget, add_amounts(budget, audit_cost),
    CASE
        WHEN finished NOT NULL THEN iif(output NOT NULL AND receipt NOT NULL, 'done', 'failed')
        WHEN batch IS NULL THEN 'waiting'
        WHEN NOT seen THEN 'drafted'
        WHEN NOT delivered THEN 'submitted'
        ELSE iif(error IS NULL, 'delivered', 'refused')
    END,
    json_extract(terms, '$[0][1]'), cost, audit_cost, budget,
    batch, tasks_1.id, secret, revealed_for, output,
    iif(finished NOT NULL AND json_extract(receipt, '$.audited'), output, NULL),
    error, iif(finished IS NULL, NULL, receipt), finished, ended_at, name
FROM tasks_1 LEFT JOIN batches ON batches.id = batch
"""
_VERSION_3 = """
-- `place_list` has each item's place in the job, unless they follow each other from `position`.
-- Later attempts have taken over `passed_on` of the items, and `position` is the first other's.
ALTER TABLE tasks ADD COLUMN place_list BLOB;
ALTER TABLE tasks ADD COLUMN passed_on INTEGER NOT NULL DEFAULT 0;
-- With an estimate, the limits in `work` and the amount `most` are settled when it is placed.
ALTER TABLE tasks ADD COLUMN estimate_text TEXT;
-- Its items ran out of a lower limit: this has that status and receipt, in case this try fails.
ALTER TABLE tasks ADD COLUMN ran_out TEXT;
-- A metered bundle has the first two once it is in a batch, and the third with its outputs.
ALTER TABLE tasks ADD COLUMN meter BLOB;
ALTER TABLE tasks ADD COLUMN timing_text TEXT;
ALTER TABLE tasks ADD COLUMN billed_text TEXT;
-- The program failed on this many of its inputs. An output that a release fetched has no count.
ALTER TABLE tasks ADD COLUMN failed INTEGER;
-- Until an input has ended within its fuel, only the one at `first_raised` gets higher limits.
ALTER TABLE jobs ADD COLUMN fuel_sufficed INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN first_raised INTEGER;
DROP INDEX tasks_by_state;
CREATE INDEX tasks_by_state ON tasks (state, job, position, items, passed_on);
CREATE INDEX tasks_billed ON tasks (job) WHERE billed_text NOT NULL;
"""


def _copy_version_1(database: sqlite3.Connection) -> None:
    database.create_function("add_amounts", 2, lambda one, other: str(int(one) + int(other)))
    database.execute(_COPY_TASKS)
    for job, text in database.execute("SELECT id, deal FROM jobs").fetchall():
        server, *terms = json.loads(text)
        database.execute("UPDATE jobs SET deal = ? WHERE id = ?", (_deal(server, terms), job))
    # Version 1 kept the tasks of a job that was run again under no job, but a reorg needs them.
    # Each batch of those becomes a job, of which nothing is known but its parties' addresses.
    for batch, text in database.execute(
        "SELECT id, terms FROM batches WHERE id IN (SELECT batch FROM tasks WHERE job = '')"
    ).fetchall():
        (_, server, auditor), (_, *windows) = json.loads(text)
        job, terms = f"batch-{batch.hex()[:12]}", [["", auditor], 0, *windows, 0.0, 0]
        row = job, _deal(["", server], terms)
        database.execute("INSERT INTO jobs (id, deal, ready, unsent) VALUES (?, ?, 1, 0)", row)
        database.execute("UPDATE tasks SET job = ? WHERE job = '' AND batch = ?", (job, batch))


def _deal(server: list[str], terms: list[object]) -> str:
    names = "auditor release_window reveal_window audit_window max_lot challenge confirmations"
    more = {"servers": [server], "on_slash": "audit", "ok_exit": []}
    return json.dumps(dict(zip(names.split(), terms, strict=True)) | more)


SCHEMA = Schema(
    (
        (follower.VERSION_1, works.VERSION_1, _VERSION_1),
        (follower.VERSION_2, works.VERSION_2, _VERSION_2, _copy_version_1, _VERSION_2_REST),
        (_VERSION_3,),
    )
)
