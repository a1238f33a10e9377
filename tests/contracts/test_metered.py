"""Metered tasks: submitting one, billing it, and each way in which it ends."""

import pytest

from bondwork._kit.driver import select
from bondwork._protocol import structs
from bondwork._protocol.events import AuditOpened, Submitted
from bondwork._protocol.structs import METERED, NO_ADDRESS, Audit
from tests.contracts.bench import BILLED_FEE, BUDGET, COST, FEE, LOCK, MOST, WAGE, refused


def release_selection(escrow, selection):
    arguments = escrow.client, escrow.auditor, selection, bytes(32), WAGE, BILLED_FEE
    return escrow.send(escrow.server, "releaseMetered", *arguments)


def test_submitting_locks_both_ceilings_with_no_floor_on_the_wage(escrow):
    tasks, terms = [escrow.task(30, 30, 1), escrow.task(1, 800, 7000)], escrow.terms(METERED)
    batch = structs.batch_id(escrow.domain, escrow.parties, terms, tasks)
    arguments = escrow.server, escrow.auditor, terms, tasks
    assert escrow.view("submitMetered", *arguments, sender=escrow.client) == batch

    event = escrow.submit_metered(tasks, terms)
    assert event == Submitted(escrow.parties, batch, terms, tuple(tasks))
    assert escrow.gains() == (-(30 + 1 + 800 + 7000), 0, 0)
    assert escrow.view("pendingTasks", batch) == 0b11


@pytest.mark.parametrize(
    ("server", "auditor", "name"),
    [("nobody", "auditor", "ZeroAddress"), ("server", "client", "PartiesNotDistinct")],
)
def test_a_metered_batch_needs_three_different_parties(escrow, server, auditor, name):
    named = escrow.parties._asdict() | {"nobody": NO_ADDRESS}
    rest = escrow.terms(METERED), escrow.usual_tasks()
    with refused(name):
        escrow.send(escrow.client, "submitMetered", named[server], named[auditor], *rest)


def test_a_metered_batch_has_the_limits_of_any_batch(escrow, chain):
    with refused("DeadlinePassed", chain.now() - 1):
        escrow.metered(release_by=chain.now() - 1)
    for count in (0, 129):
        with refused("BadTaskCount", count):
            escrow.metered(count)
    batch = escrow.metered()
    escrow.verdict(escrow.release_metered(escrow.usual_bill(batch)))
    with refused("BatchExists"):
        escrow.submit_metered(batch.tasks, batch.terms)
    escrow.keep(escrow.client, LOCK - 1)
    with refused("InsufficientBalance", LOCK - 1, LOCK):
        escrow.metered()


@pytest.mark.parametrize(
    ("amounts", "error"),
    [
        ((0, FEE, BUDGET), ("ZeroCost", 1)),
        ((COST, FEE, 0), ("ZeroCost", 1)),
        ((FEE + 1, FEE, BUDGET), ("FeeOutOfBounds", FEE + 1, FEE)),
    ],
)
def test_the_bounds_must_admit_some_bill(escrow, amounts, error):
    with refused(*error):
        escrow.submit_metered([*escrow.usual_tasks(), escrow.task(*amounts)])


def test_neither_kind_of_task_passes_through_the_calls_of_the_other(escrow):
    with refused("NotMetered"):
        escrow.metered(max_lot=1)
    plain, metered = escrow.submitted(), escrow.metered()
    with refused("NotMetered"):
        escrow.release_metered(escrow.usual_bill(plain))
    with refused("LotTooLarge", 0, 0):
        escrow.release(escrow.usual_offer(metered))
    with refused("LotTooLarge", 0, 0):
        escrow.release(escrow.offer([(plain, [0]), (metered, [0])], [WAGE] * 2, [0, 0], [10 * FEE]))
    with refused("TasksNotPending", 1):
        release_selection(escrow, select(plain)._replace(terms=metered.terms))


def test_a_release_stakes_the_fee_returns_the_rest_and_opens_the_audit(escrow, chain):
    bill = escrow.usual_bill(escrow.metered(3, audit_window=77), position=1)
    arguments, task = bill.arguments(escrow.parties), structs.task_id(bill.batch.batch, 1)
    assert escrow.view("releaseMetered", *arguments, sender=escrow.server) == task

    audit = Audit(task, structs.lot_id(task, 0), bill.commitment, WAGE, BILLED_FEE, drawn=True)
    opened = AuditOpened(escrow.parties, chain.now() + 77, audit)
    assert escrow.send(escrow.server, "releaseMetered", *arguments) == [opened]
    assert escrow.gains() == (-2 * LOCK - WAGE - BILLED_FEE, -BILLED_FEE, 0)
    assert escrow.view("pendingTasks", bill.batch.batch) == 0b101
    deadline = escrow.view("verdictDeadline", structs.audit_id(escrow.parties, audit))
    assert deadline == opened.verdict_by


@pytest.mark.parametrize(("wage", "fee"), [(1, COST), (BUDGET, FEE)])
def test_a_bill_may_be_at_its_bounds(escrow, wage, fee):
    escrow.verdict(escrow.release_metered(escrow.bill(escrow.metered(), wage, fee)))
    assert escrow.gains() == (-wage - fee, wage, fee)


def test_a_bill_may_not_pass_its_bounds(escrow):
    bill = escrow.usual_bill()
    for wage in (0, BUDGET + 1):
        with refused("WageOutOfBounds", BUDGET):
            escrow.release_metered(bill._replace(wage=wage))
    for fee in (COST - 1, FEE + 1):
        with refused("FeeOutOfBounds", COST, FEE):
            escrow.release_metered(bill._replace(fee=fee))


def test_the_largest_ceilings_do_not_wrap(site):
    token = site.token()
    escrow = site.escrow(token)
    for account in (escrow.client, escrow.server):
        site.mint(token, account, 4 * MOST)
        escrow.send(account, "fund", 4 * MOST)
    batch = escrow.submit_metered([escrow.task(1, MOST, MOST) for _ in range(2)])
    for bill in (escrow.bill(batch, 1, 1), escrow.bill(batch, MOST, MOST, position=1)):
        escrow.verdict(escrow.release_metered(bill))
    assert escrow.read(escrow.parties) == (8 * MOST, (2 * MOST - 2, 5 * MOST + 1, MOST + 1))


def test_a_server_must_have_the_fee_to_stake(escrow):
    bill = escrow.usual_bill()
    escrow.keep(escrow.server, BILLED_FEE - 1)
    with refused("InsufficientBalance", BILLED_FEE - 1, BILLED_FEE):
        escrow.release_metered(bill)
    escrow.fund(escrow.server, 1)
    escrow.release_metered(bill)
    assert escrow.view("balanceOf", escrow.server) == 0


def test_a_release_takes_exactly_one_task(escrow):
    both = select(escrow.metered(2))
    for selection in (both, both._replace(leaves=())):
        with refused("LengthMismatch", 1):
            release_selection(escrow, selection)


def test_a_server_cannot_raise_its_own_bounds(escrow):
    true = select(escrow.metered())
    ((_, task),) = true.leaves
    for change in ({"budget": BUDGET + 1}, {"audit_cost": FEE + 1}, {"cost": 1}):
        with refused("TasksNotPending", 1):
            release_selection(escrow, true._replace(leaves=((0, task._replace(**change)),)))


@pytest.mark.parametrize("role", ["client", "server", "auditor"])
def test_a_release_must_name_the_batchs_own_parties(escrow, role):
    parties = escrow.parties._replace(**{role: escrow.stranger})
    with refused("TasksNotPending", 1):
        escrow.send(parties.server, "releaseMetered", *escrow.usual_bill().arguments(parties))


def test_a_task_is_released_or_refunded_but_only_once(escrow):
    batch = escrow.metered(2)
    escrow.release_metered(escrow.usual_bill(batch))
    with refused("TasksNotPending", 0b01):
        escrow.refund(escrow.server, batch, [0])
    escrow.refund(escrow.server, batch)
    for position in (0, 1):
        with refused("TasksNotPending", 1 << position):
            escrow.release_metered(escrow.usual_bill(batch, position))
    assert escrow.gains() == (-WAGE - BILLED_FEE, -BILLED_FEE, 0)


def test_a_release_is_in_time_up_to_the_deadline_and_a_refund_after_it(escrow, chain):
    batch = escrow.metered(2)
    chain.warp(batch.terms.release_by)
    with refused("DeadlineNotPassed", batch.terms.release_by):
        escrow.refund(escrow.client, batch)
    escrow.release_metered(escrow.usual_bill(batch))
    chain.warp(batch.terms.release_by + 1)
    with refused("DeadlinePassed", batch.terms.release_by):
        escrow.release_metered(escrow.usual_bill(batch, position=1))
    escrow.refund(escrow.stranger, batch)
    assert escrow.gains() == (-WAGE - BILLED_FEE, -BILLED_FEE, 0)


def test_a_slash_costs_the_client_nothing_and_takes_no_other_tasks_deposit(escrow):
    batch = escrow.metered(2)
    honest = escrow.release_metered(escrow.usual_bill(batch))
    wrong = escrow.release_metered(escrow.bill(batch, BUDGET, FEE, position=1, cheat=True))
    assert escrow.verdict(wrong).outcome == "slashed"
    assert escrow.gains() == (-WAGE - BILLED_FEE, -FEE - BILLED_FEE, FEE)
    assert escrow.verdict(honest).deposit == BILLED_FEE
    assert escrow.gains() == (-WAGE - BILLED_FEE, WAGE - FEE, FEE + BILLED_FEE)


def test_a_silent_auditor_makes_the_task_void(escrow, chain):
    opened = escrow.release_metered(escrow.usual_bill())
    chain.warp(opened.verdict_by)
    with refused("DeadlineNotPassed", opened.verdict_by):
        escrow.expire_audit(escrow.stranger, opened)
    chain.warp(opened.verdict_by + 1)
    with refused("DeadlinePassed", opened.verdict_by):
        escrow.verdict(opened)
    with refused("AuditNotOpen"):
        escrow.send(
            escrow.server, "expireAudit", escrow.parties, opened.audit._replace(drawn=False)
        )
    assert escrow.expire_audit(escrow.stranger, opened).outcome == "void"
    assert escrow.gains() == (0, 0, 0)
