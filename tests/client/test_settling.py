"""From an ending on the chain to a task's last state, on a real database."""

import pytest

from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Asset
from bondwork._client.api.jobs import Jobs
from bondwork._client.engine import settling
from bondwork._client.engine.batching import Batches
from bondwork._client.planning.bidding import bid
from bondwork._client.planning.plan import Wishes, plan_job
from bondwork._client.store.attempt import State
from bondwork._client.store.transitions import IllegalChange
from bondwork._protocol import structs
from bondwork._protocol.events import Released, Submitted
from bondwork._protocol.ledger import Ending, Entry
from bondwork._python.guest import ending
from bondwork._work.spec import OK, Output
from tests.support.client_parts import CLIENT, A, B, C, deal, group, quote

WORK = plan_job([group(1)], [quote()], Wishes()).parts[0].outline
PRICE = quote().price(WORK)
WAGE = 15_000


class Story:
    def __init__(self, folder, cap=None):
        self.jobs = Jobs(folder / "state.sqlite", Asset(), cap)

    def add(self, tasks, terms, job="job"):
        self.jobs.add(job, terms, plan_job([group(tasks)], [quote()], Wishes()))

    def end(self, position, server, outcome, output=b"out", late=True, code=None):
        """Take the waiting try at `position` to the chain, and to this ending."""
        with self.jobs.reading() as store:
            (task,) = store.tasks.from_position("job", position, 1)
            draft = Batches(store, bytes(32), CLIENT).create([(task, bid(quote(server), WORK))], 0)
        id, digest = structs.task_id(draft.id, 0), Output(OK, output).digest()
        entry = Entry(id, Submitted(draft.parties, draft.id, draft.terms, draft.tasks), 0)
        if outcome != "refunded":
            result = structs.Result(structs.commitment(id, digest), WAGE, 0)
            entry.claim, entry.deposit = structs.Claim(id, 1, 1, result), 10**6
        audited = outcome in ("matched", "slashed")
        wage = WAGE * (outcome in ("paid", "matched"))
        ended = Ending(
            entry, outcome, wage, PRICE.audit_cost * audited, 0, digest if audited else None
        )
        with self.jobs.writing() as store:
            saved = store.works.put(Output(OK, output).encode())
            store.tasks.change(task, State.SUBMITTED)
            store.tasks.change(task, output=saved)
            if code:
                store.tasks.change(task, State.REFUSED, error="no", report=f'{{"code": "{code}"}}')
            assert settling.ended(store, ended, bytes(32), 10**6 * late)
            assert settling.ended(store, ended, bytes(32), 10**6 * late) is None

    def states(self):
        tries = self.jobs.every_try(["job"])
        return [(t.position, t.state.value, *["doubtful"] * t.doubtful) for t in tries]

    def committed(self):
        with self.jobs.reading() as store:
            return store.caps.find(self.jobs.session).committed


@pytest.fixture
def story(tmp_path):
    story = Story(tmp_path)
    yield story
    story.jobs.leave()


def test_a_slash_makes_unaudited_outputs_doubtful_and_they_are_redone_elsewhere(story):
    story.add(4, deal(A, B))
    story.end(0, A, "paid")
    story.end(1, A, "matched")
    story.end(2, A, "slashed")
    story.end(3, A, "paid")
    assert story.states() == [
        *((0, "replaced", "doubtful"), (0, "waiting"), (1, "done"), (2, "done")),
        *((3, "replaced", "doubtful"), (3, "waiting")),
    ]
    story.end(0, B, "matched", b"right")
    story.end(3, B, "refunded")
    assert story.states()[:2] == [(0, "replaced", "doubtful"), (0, "done")]
    assert story.states()[-2:] == [(3, "done", "doubtful"), (3, "replaced")]


@pytest.mark.parametrize("terms", [deal(A), deal(A, B, on_slash="ignore")])
def test_with_no_other_server_or_no_wish_to_they_are_only_named(story, terms):
    story.add(2, terms)
    story.end(0, A, "paid")
    story.end(1, A, "slashed")
    assert story.states() == [(0, "done", "doubtful"), (1, "done")]


def test_stop_drops_what_is_unsent(story):
    story.add(3, deal(A, B, on_slash="stop"))
    story.end(0, A, "paid")
    story.end(1, A, "slashed")
    assert story.states() == [(0, "done", "doubtful"), (1, "done"), (2, "failed")]


@pytest.mark.parametrize("outcome", ["refunded", "void"])
def test_a_task_that_cost_nothing_is_tried_once_on_each_server(tmp_path, outcome):
    story = Story(tmp_path, PRICE.lock)
    story.add(1, deal(A, B))
    story.end(0, A, outcome)
    assert story.committed() == PRICE.lock
    story.end(0, B, outcome)
    assert story.states() == [(0, "replaced"), (0, "failed")]
    assert story.committed() == 0


@pytest.mark.parametrize("code", ["busy", "cancelled"])
def test_a_server_that_may_relent_is_tried_again_only_if_it_refunded_in_time(story, code):
    story.add(2, deal(A))
    story.end(0, A, "refunded", late=False, code=code)
    story.end(1, A, "refunded", late=True, code=code)
    assert story.states() == [(0, "replaced"), (0, "waiting"), (1, "failed")]


def test_the_cap_holds_over_redone_tasks_and_later_jobs(tmp_path):
    story = Story(tmp_path, cap := 2 * PRICE.lock)
    story.add(2, deal(A, B))
    story.end(0, A, "paid")
    story.end(1, A, "slashed")
    assert story.committed() == WAGE + PRICE.audit_cost + PRICE.lock <= cap
    story.end(0, B, "matched")
    assert story.committed() == 2 * (WAGE + PRICE.audit_cost)
    with pytest.raises(BondworkError, match="and earlier ones"):
        story.add(1, deal(A), job="later")
    assert story.jobs.counts(["later"]).total() == 0


def test_a_redo_waits_for_room_under_the_cap_while_other_tasks_may_free_some(tmp_path):
    story = Story(tmp_path, 4 * PRICE.lock)
    story.add(4, deal(A, B))
    for position, outcome in enumerate(("paid", "paid", "slashed")):
        story.end(position, A, outcome)
    assert story.states()[:3] == [
        (0, "replaced", "doubtful"),
        (0, "waiting"),
        (1, "held", "doubtful"),
    ]
    story.end(0, B, "matched")
    story.end(3, B, "matched")
    with story.jobs.writing() as store:
        settling.doubt(store, *store.tasks.in_state(State.HELD))
    assert story.states()[2] == (1, "done", "doubtful")


def test_a_cancelled_task_is_not_tried_again(story):
    story.add(2, deal(A, B))
    story.end(0, A, "refunded")
    story.jobs.cancel(["job"])
    assert story.jobs.counts(["job"]) == {State.CANCELLED: 2}


def test_a_session_cannot_touch_a_job_that_another_waits_for(story, tmp_path):
    story.add(1, deal())
    other = Story(tmp_path)
    for attempt in (lambda: other.add(1, deal()), lambda: other.jobs.adopt("job")):
        with pytest.raises(BondworkError, match="another process"):
            attempt()
    story.jobs.leave()
    assert other.jobs.adopt("job") and other.states() == [(0, "waiting")]
    other.jobs.leave()


def test_a_wage_above_its_own_budget_counts_against_the_cap_from_the_release_on(tmp_path):
    story = Story(tmp_path, PRICE.lock)
    story.add(1, deal())
    with story.jobs.reading() as store:
        (task,) = store.tasks.from_position("job", 0, 1)
        batches = Batches(store, bytes(32), CLIENT)
        draft = batches.create([(task, bid(quote(A), WORK))], 0)
    result = structs.Result(b"", PRICE.budget + 500, 0)
    claim = structs.Claim(structs.task_id(draft.id, 0), PRICE.cost, PRICE.audit_cost, result)
    with story.jobs.writing() as store:
        batches.saw(draft.id)
        for _ in range(2):
            settling.released(
                store, Released(draft.parties, b"", 0, structs.Release(b"", 0, 0, (), (claim,)))
            )
    assert story.committed() == PRICE.lock + 500


def test_a_job_is_added_without_waiting_for_the_disk_but_its_secrets_are_not(story):
    def is_synced():
        with story.jobs.reading() as store:
            return store.database.execute("PRAGMA synchronous").fetchone() == (2,)

    story.add(1, deal(A))
    assert not is_synced()
    with story.jobs.reading() as store:
        (task,) = store.tasks.from_position("job", 0, 1)
        assert Batches(store, bytes(32), CLIENT).create([(task, bid(quote(A), WORK))], 0)
    assert is_synced()

    story.add(1, deal(A), job="other")
    story.jobs.cancel(["other"])
    assert is_synced()


@pytest.mark.parametrize("share", [0, 1])
def test_what_is_redone_is_sampled_anew(story, share):
    story.add(2, deal(A, B, sampled_share=share))
    story.end(0, A, "paid")
    story.end(1, A, "slashed")
    assert [task.sample for task in story.jobs.every_try(["job"])] == [0, share, 0]


def test_a_job_remembers_the_share_that_its_tolerance_samples(story):
    plan = plan_job([group(100)], [quote()], Wishes(tolerance=0.05))
    story.jobs.add("job", deal(A), plan)
    assert {task.deal.sampled_share for task in story.jobs.every_try(["job"])} == {0.59}


def test_a_redo_that_cannot_be_placed_says_why(story, caplog):
    story.add(2, deal(A, B))
    story.end(0, A, "paid")
    story.end(1, A, "slashed")
    with story.jobs.writing() as store:
        settling.give_up(store, *store.tasks.in_state(State.WAITING), "B is too dear")
    assert story.states()[0] == (0, "done", "doubtful")
    assert "a doubtful output could not be redone: B is too dear" in caplog.text


def test_doubted_outputs_are_found_though_an_earlier_try_was_swept(story):
    story.add(2, deal(A, B, C))
    story.end(0, C, "refunded")
    story.end(0, A, "paid")
    story.end(1, A, "slashed")
    refunded, doubted, latest, _ = story.jobs.every_try(["job"])
    with story.jobs.writing() as store:
        store.database.execute("DELETE FROM tasks WHERE number = ?", (refunded.number,))
        assert store.tasks.doubted_before(latest) == [doubted]


@pytest.mark.parametrize(
    ("state", "fields"),
    [(State.DONE, {}), (State.SUBMITTED, {}), (State.FAILED, {"most": "0"}), (None, {"id": b"x"})],
)
def test_a_change_that_the_table_lacks_is_refused(story, state, fields):
    story.add(1, deal())
    with pytest.raises(IllegalChange, match="waiting cannot"), story.jobs.writing() as store:
        store.tasks.change(*store.tasks.in_state(State.WAITING), state, **fields)
    assert story.states() == [(0, "waiting")]


def test_a_change_goes_by_the_row_as_it_is_and_not_as_it_was_read(story):
    story.add(1, deal())
    (stale,) = story.jobs.every_try(["job"])
    story.jobs.cancel(["job"])
    with pytest.raises(IllegalChange, match="cancelled cannot"), story.jobs.writing() as store:
        store.tasks.change(stale, State.DRAFTED)


def left_jobs(folder, *caps):
    for name, cap in zip(("job", "other"), caps, strict=False):
        story = Story(folder, cap)
        story.add(2, deal(A, B), name)
        story.jobs.leave()


def test_resumed_jobs_are_capped_together_or_none_is_taken_up(tmp_path):
    left_jobs(tmp_path, None, 2 * PRICE.lock)
    with pytest.raises(BondworkError, match="the 2 jobs together may cost"):
        (short := Story(tmp_path, 4 * PRICE.lock - 1)).jobs.adopt(None)
    assert not short.jobs.is_waiting()

    story = Story(tmp_path, 4 * PRICE.lock)
    assert [job.id for job in story.jobs.adopt(None)] == ["job", "other"]
    story.end(0, A, "paid")
    assert story.committed() == 3 * PRICE.lock + WAGE


@pytest.mark.parametrize("caps", [(2, 100), (100, 2), (100, 2, None), (None, 2, None)])
def test_the_lowest_cap_that_a_job_was_given_holds_after_it_is_resumed(tmp_path, caps):
    first, *later = (cap and cap * PRICE.lock for cap in caps)
    left_jobs(tmp_path, first)
    for cap in later:
        (story := Story(tmp_path, cap)).jobs.adopt("job")
        story.jobs.leave()
    story.end(0, A, "paid")
    with story.jobs.writing() as store:
        settling.doubt(store, *store.tasks.in_state(State.HELD))
    assert story.states() == [(0, "held", "doubtful"), (1, "waiting")]


def test_no_job_is_added_once_its_session_has_begun_to_shut_down(story):
    story.jobs.is_shut = True
    with pytest.raises(BondworkError, match="shut down"):
        story.add(300, deal())
    assert story.states() == []


@pytest.mark.parametrize("kind", [ending.LOG, ending.EXCEPTION, ending.VALUE])
def test_only_the_output_of_python_has_sections(story, kind):
    story.add(1, deal())
    story.end(0, A, "matched", written := b"copied" + ending.pack(kind, b"1"))
    (result,) = story.jobs.outcomes(*story.jobs.every_try(["job"]))
    assert (result.output, result.value, result.log) == (written, written, "")
