"""When to reveal, what to challenge, where to place a task and when to try it again."""

import pytest

from bondwork._chain.gas import GasRules
from bondwork._client.engine import reveal, settling_rules
from bondwork._client.engine.reveal import Candidate
from bondwork._client.planning import spread
from bondwork._client.planning.checks import gas_needed
from bondwork._client.store.peer_table import Record
from bondwork._protocol import structs
from bondwork._protocol.events import Released
from bondwork._protocol.messages import TOO_BUSY
from tests.support.client_parts import AUDITOR, CLIENT, A, B, C, deal, task

OUTPUT = b"o" * 32


def release(lots):
    """One claim for each entry of `lots`, with the tasks that have its sound output."""
    ids = [bytes([n]) * 32 for n in range(len(lots))]
    claims = tuple(
        structs.Claim(id, 1, 3, structs.Result(structs.commitment(id, OUTPUT), 2, lot))
        for id, lot in zip(ids, lots, strict=True)
    )
    deposits = (structs.Lot(b"", 8),) * len(set(lots))
    parties, found = (
        structs.Parties(CLIENT, A, AUDITOR),
        structs.Release(b"", 0, 1, deposits, claims),
    )
    return Released(parties, b"r" * 32, 1000, found), {id: task(id=id, output=OUTPUT) for id in ids}


def test_a_missing_or_wrong_output_and_a_lot_whose_secret_leaked_are_challenged():
    released, tasks = release([0, 1, 2, 2, 3])
    assert reveal.unsound(released, tasks) == 0
    first, second, third, _, fifth = tasks
    tasks[first] = tasks[first]._replace(output=None)
    tasks[second] = tasks[second]._replace(output=b"x" * 32)
    tasks[third] = tasks[third]._replace(revealed_for=b"another release")
    tasks[fifth] = tasks[fifth]._replace(revealed_for=released.id)
    assert reveal.unsound(released, tasks) == 0b01111


@pytest.mark.parametrize(
    ("fields", "record", "chosen"),
    [
        ({}, Record(), False),
        ({"sample": 1}, Record(), True),
        ({}, Record(caught=True), True),
        ({"deal": deal(on_slash="stop")}, Record(caught=True), True),
        ({"deal": deal(on_slash="ignore")}, Record(caught=True), False),
        ({"deal": deal(challenge=1)}, Record(), True),
        ({"items": 500, "sample": 90}, Record(), True),
        ({"items": 500, "sample": 90, "deal": deal(challenge=0)}, Record(), False),
    ],
)
def test_what_the_client_chooses_to_audit(fields, record, chosen):
    assert reveal.is_chosen(task(**fields), record) == chosen


def test_a_release_waits_for_the_depth_that_any_of_its_jobs_asked_for():
    tasks = [task(), task(deal=deal(confirmations=5))]
    assert [reveal.is_deep_enough(tasks, depth, 2) for depth in (4, 5)] == [False, True]
    assert not reveal.is_deep_enough(tasks[:1], 1, 2)


def test_verdicts_on_a_new_server_go_before_what_would_be_paid_unchecked():
    plain, late = Candidate(b"plain", True, 0, 100), Candidate(b"late", False, 0, 100)
    large, small = Candidate(b"large", True, 9, 100), Candidate(b"small", True, 1, 10)
    whole = Candidate(b"whole", True, 7, 7)
    assert reveal.first_to_reveal([plain, late], False) == [b"plain"]
    assert reveal.first_to_reveal([plain, large, small], False) == [b"small"]
    assert reveal.first_to_reveal([plain, small], True) == []
    assert reveal.first_to_reveal([plain, small, whole], True) == [b"whole"]


def test_only_a_server_with_no_record_is_waited_on():
    assert reveal.awaits_verdicts(Record(matches=reveal.FIRST_VERDICTS - 1), [task()])
    assert not reveal.awaits_verdicts(Record(matches=reveal.FIRST_VERDICTS), [task()])
    assert not reveal.awaits_verdicts(Record(), [task(deal=deal(on_slash="ignore"))])


def test_another_try_keeps_off_the_servers_that_failed_and_is_bounded():
    three, busy = deal(A, B, C), '{"code": "busy"}'
    assert settling_rules.to_avoid(task(), []) is None
    assert settling_rules.to_avoid(task(error=TOO_BUSY, report='{"code": "declined"}'), []) is None
    assert settling_rules.to_avoid(task(report=busy), []) == []
    assert settling_rules.to_avoid(task(error=settling_rules.REFUSAL + TOO_BUSY), []) == []
    assert settling_rules.to_avoid(task(report=busy, tries=settling_rules.MAX_TRIES), []) is None
    assert settling_rules.to_avoid(task(deal=three, server=B, avoided=A), [C]) == [A, B]
    assert settling_rules.to_avoid(task(deal=three, server=B, avoided=A, items=9), [C]) is None


def test_a_caught_or_much_dearer_server_is_a_last_resort():
    assert spread.preferred({A: 10, B: 20, C: 21}, []) == {A: 10, B: 20}
    assert spread.preferred({A: 10, C: 99}, [A]) == {C: 99}
    assert spread.preferred({A: 10}, [A]) == {A: 10}


def test_each_server_gets_a_part_by_its_pace_over_its_price():
    paces = {A: spread.Pace(), B: spread.Pace()}
    assert spread.windows({A: 10, B: 20}, paces, 300) == {A: 200, B: 100}
    for server, done in ((A, 10), (B, 80)):
        paces[server].work(1.0)
        paces[server].finish(done)
    assert spread.windows({A: 10, B: 20}, paces, 300) == {A: 60, B: 240}
    paces[B].most_open = 7
    assert spread.windows({A: 10, B: 20}, paces, 300) == {A: 60, B: 7}


def test_the_gas_that_a_job_needs_covers_a_reveal_of_each_of_a_few_tasks():
    rules = GasRules(30_000_000)
    alone = rules.spent(rules.reveal(1, 1, 0))
    assert gas_needed(rules, 128, 896, 0) > rules.submit(128) + 1024 * alone > 1024 * 54_000
    assert gas_needed(rules, 128, 896, 1) > 1.5 * gas_needed(rules, 128, 896, 0)
