"""What version 1 of the database knew of slashes, and of jobs that were run again, carries over."""

import json
from contextlib import closing

from bondwork._chain.escrow import Asset
from bondwork._client.api.jobs import Jobs
from bondwork._client.store.schema import SCHEMA
from bondwork._store.database import Schema, open_database
from tests.support.client_parts import AUDITOR, CLIENT, A, B


def test_a_slash_under_version_1_makes_its_servers_unaudited_outputs_doubtful(tmp_path):
    rows = [("job", A, "paid"), ("job", A, "slashed"), ("job", A, "matched"), ("", B, "paid")]
    with closing(open_database(tmp_path / "state", Schema(SCHEMA.steps[:1]))) as database, database:
        deal = [["http://a", A], ["http://auditor", AUDITOR], 1, 2, 3, 1, 0.0, 0]
        database.execute("INSERT INTO jobs VALUES ('job', ?, 'gone', 1)", (json.dumps(deal),))
        for n, (job, server, outcome) in enumerate(rows):
            terms = json.dumps([[CLIENT, server, AUDITOR], [99, 2, 3, 1]])
            database.execute("INSERT INTO batches VALUES (?, ?, 1)", (bytes([n]), terms))
            receipt = json.dumps({"outcome": outcome, "audited": outcome != "paid"})
            database.execute(
                "INSERT INTO tasks (job, name, work, cost, audit_cost, budget, batch, id, output,"
                " receipt, finished) VALUES (?1, x'', x'', '1', '3', '2', ?2, ?2, x'01', ?3, ?4)",
                (job, bytes([n]), receipt, n + 1),
            )

    jobs = Jobs(tmp_path / "state", Asset())
    jobs.leave()
    assert [bool(task.doubtful) for task in jobs.every_try(["job"])] == [True, False, False]
    with jobs.reading() as store:
        assert store.peers.caught() == [A]
        earlier = store.tasks.find(bytes([3]))
    assert (earlier.deal.server(earlier.server).address, earlier.doubtful) == (B, False)
