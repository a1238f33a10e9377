"""A daemon's task is at one stage, and moves only as the table allows."""

import re
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import pytest

from bondwork._daemon.open_task import Stage
from bondwork._daemon.storage.quota import Quota, Usage
from bondwork._daemon.task_states import TRANSITIONS, TaskStates
from bondwork._protocol.messages import Refusal
from tests.support.daemon_invariants import faults

ENTRY = SimpleNamespace(is_metered=False, id=b"task", claim=None)
ON_CHAIN = {ENTRY.id: ENTRY}


class Workers(set):
    drop = set.discard


def computing():
    workers, quota = Workers({ENTRY.id}), Quota(100)
    states = TaskStates(workers, quota)
    task = states.of(ENTRY)
    states.move(task, Stage.HELD)
    quota.take(ENTRY.id, "client", Usage(10, frozenset()))
    states.move(task, Stage.COMPUTING)
    return states, task, workers, quota


def test_only_the_listed_moves_are_made(_daemon_faults):
    ways = {Stage.MISSING: []}
    for _ in Stage:
        ways = {after: [*ways[at], after] for at in ways for after in TRANSITIONS[at]} | ways
    for before, after in product(Stage, Stage):
        states = TaskStates(Workers(), Quota(100))
        task = states.of(ENTRY)
        for stage in ways[before]:
            states.move(task, stage)
        if after is before or after in TRANSITIONS[before]:
            states.move(task, after)
            assert states.at(after) == states.at(*Stage) == [task]
        else:
            with pytest.raises(RuntimeError, match=f"cannot go from {before} to {after}"):
                states.move(task, after)
            assert states.at(before) == [task]
            assert f"from {before} to {after}" in _daemon_faults.pop()


def test_a_task_that_is_refused_or_dropped_gives_up_its_workers_and_its_room():
    states, task, workers, quota = computing()
    states.move(task, Stage.REFUSED)
    assert not workers and ENTRY.id not in quota and not states.held
    states, task, workers, quota = computing()
    states.drop(ENTRY.id)
    assert not workers and ENTRY.id not in quota and not states.all and not states.at(*Stage)


@pytest.mark.parametrize(
    ("damage", "fault"),
    [
        (lambda task, workers, quota: workers.add(b"other"), "not computing"),
        (lambda task, workers, quota: workers.clear(), "its computation"),
        (lambda task, workers, quota: quota.drop(ENTRY.id), "its room"),
        (lambda task, *_: setattr(task, "output", b"hash"), "its output"),
        (lambda task, *_: setattr(task, "refusal", Refusal("no")), "its refusal"),
        (lambda task, *_: setattr(task, "stage", Stage.UPLOADING), "its upload"),
        (lambda task, *_: setattr(task, "stage", Stage.LOST), "its time of loss"),
        (lambda task, *_: setattr(task, "stage", Stage.CONTRADICTED), "its release"),
        (lambda task, *_: setattr(task, "stage", Stage.HELD), "its index"),
        (lambda task, *_: setattr(task, "entry", SimpleNamespace(**vars(ENTRY))), "its entry"),
    ],
)
def test_each_broken_invariant_is_named(damage, fault):
    states, *parts = computing()
    assert not list(faults(states, ON_CHAIN))
    damage(*parts)
    assert fault in "; ".join(faults(states, ON_CHAIN))


def test_the_manuals_diagram_is_the_table():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    (diagram,) = [block for block in page.split("```") if "[*] --> missing" in block]
    table = [(before, after) for before in Stage for after in TRANSITIONS[before]]
    assert sorted(re.findall(r"(\w+) --> (\w+)", diagram)) == sorted(table)
