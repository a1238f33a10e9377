"""Health, metrics and the log, also while the node hangs."""

import json
import logging
import re
import threading
from datetime import datetime

from prometheus_client.parser import text_string_to_metric_families

from bondwork._base.log import log, say_last, show_log
from bondwork._base.network.sessions import session_for
from bondwork._chain.node import NodeError
from tests.support.processes import until
from tests.support.threaded_parties import FEE, FUND, primes


def get(stage, role, path):
    with session_for(stage.contacts[role].url) as session:
        return session.get(stage.contacts[role].url + path, timeout=30)


def metrics(stage, role):
    families = text_string_to_metric_families(get(stage, role, "/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return {" ".join([one.name, *one.labels.values()]): one.value for one in samples}


def test_metrics_follow_a_task(stage):
    stage.start("server")
    (sent,) = stage.send(primes(10))
    stage.released(sent)
    until(lambda: "bondwork_wallet_wei" in metrics(stage, "server"))
    found = until(lambda: (m := metrics(stage, "server"))["bondwork_fund_locked"] and m)
    assert (found["bondwork_fund"], found["bondwork_fund_locked"]) == (FUND, 100 * FEE)
    assert (found["bondwork_tasks computed"], found["bondwork_tasks computing"]) == (1, 0)
    assert found["bondwork_healthy"] == 1 and found["bondwork_wallet_wei"] > 10**18

    stage.reveal(sent)
    for role in ("server", "auditor"):
        until(lambda role=role: metrics(stage, role)["bondwork_outcomes_total matched"] == 1)
    assert get(stage, "auditor", "/healthz").json() == {"healthy": True, "problem": None}


def test_a_node_that_hangs_blocks_no_route_and_no_worker(stage, monkeypatch):
    stage.start("server")
    (sent,) = stage.submit(primes(10))
    assert stage.state_at("server", sent).stage == "missing"
    hanging, failing = threading.Event(), threading.Event()

    def request(*_):
        hanging.set()
        failing.wait()
        raise NodeError("cannot reach the node")

    with monkeypatch.context() as patch:
        patch.setattr(stage.market.node, "request", request)
        try:
            hanging.wait()
            assert stage.peer("server").offer().staking.fund == FUND
            assert stage.upload("server", sent) == [None]
            until(lambda: stage.state_at("server", sent).stage == "computed")
            deadline = metrics(stage, "server")["bondwork_nearest_deadline_timestamp_seconds"]
            assert deadline == sent.batch[0].release_by
        finally:
            failing.set()
        until(lambda: get(stage, "server", "/healthz").status_code == 503)
        assert get(stage, "server", "/healthz").json()["problem"] == "cannot reach the node"
    stage.released(sent)
    until(lambda: get(stage, "server", "/healthz").status_code == 200)


def test_the_log_has_time_and_level_as_text_or_json(capsys, monkeypatch):
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, getattr(log, name))
    # A thread of an earlier test's party may still have something to say.
    own = threading.get_ident()
    monkeypatch.setattr(log, "filters", [lambda record: record.thread == own])
    show_log()
    log.warning("a %s", "word")
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT[\d:.]{12}Z WARNING a word\n", capsys.readouterr().err)

    show_log(logging.INFO, as_json=True)
    log.info('a "word"')
    line = json.loads(capsys.readouterr().err)
    assert datetime.fromisoformat(line.pop("time")).utcoffset().seconds == 0
    assert line == {"level": "INFO", "message": 'a "word"'}
    say_last("the end")
    assert json.loads(capsys.readouterr().err)["level"] == "ERROR"
