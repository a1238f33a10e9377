import inspect

import pytest

from bondwork import BondworkError
from bondwork._local.node import local_node
from bondwork.testing import Refused, ScriptedEscrow
from examples import test_endings, test_metered

ENDINGS = ("paid", "matched", "slashed", "refunded", "void", "lapsed")
PRICE = {"cost": 100, "audit_cost": 300, "budget": 200}


@pytest.fixture
def escrow(bondwork_scripted):
    return bondwork_scripted


@pytest.mark.parametrize("ending", ENDINGS)
def test_each_ending_is_a_short_example_that_holds_for_a_token_too(bondwork_chain, ending):
    """The docs run them as they are, with the native coin on Ganache."""
    example = getattr(test_endings, f"test_{ending}")
    assert len(inspect.getsourcelines(example)[0]) <= 15
    with ScriptedEscrow(bondwork_chain, token=True, balance=5000) as escrow:
        example(escrow)
        assert escrow.contract.functions.ASSET().call() == escrow.token
        assert escrow.balance(escrow.server) == 5000 + escrow.gains().server


@pytest.mark.parametrize("bondwork_token", [True])
@pytest.mark.parametrize("ending", ["matched", "slashed", "void", "refunded"])
def test_each_ending_of_a_metered_bundle_holds_for_a_token_too(escrow, ending):
    getattr(test_metered, f"test_{ending}")(escrow)


def test_a_metered_bundle_takes_only_its_own_steps_and_is_billed_its_ceilings_by_default(escrow):
    metered, plain = escrow.submit_metered(min_fee=5), escrow.submit(**PRICE)
    with pytest.raises(Refused, match=r"^NotMetered\(\)"):
        escrow.release_metered(plain)
    with pytest.raises(Refused, match=r"^LotTooLarge\(0, 0\)"):
        escrow.release(metered)
    with pytest.raises(Refused, match=r"^FeeOutOfBounds\(5, "):
        escrow.release_metered(metered, fee=4)
    escrow.refund(plain)
    escrow.release_metered(metered)
    with pytest.raises(BondworkError, match="a task that is released, and it is in_audit"):
        escrow.reveal(metered)
    escrow.verdict(metered)
    assert escrow.gains() == (-3 * 10**16, 2 * 10**16, 10**16)


@pytest.mark.parametrize("bondwork_escrow_version", [1])
def test_version_1_takes_plain_tasks_alone(escrow):
    test_endings.test_slashed(escrow)
    assert escrow.contract.functions.VERSION().call() == 1
    with pytest.raises(BondworkError, match="version 1 has no metering"):
        escrow.submit_metered()


def test_a_shared_lot_is_drawn_as_asked_and_slashed_once(escrow):
    honest, caught, challenged = tasks = [escrow.submit(**PRICE) for _ in range(3)]
    escrow.release(*tasks, wage=150, deposit=1000, wrong=[caught, challenged], drawn=caught)
    escrow.reveal(honest, challenge=challenged)
    assert [escrow.state(task) for task in tasks] == ["paid", "in_audit", "in_audit"]
    escrow.verdict(caught)
    escrow.verdict(challenged)
    assert escrow.gains() == (1000 - 150 - 600, 150 - 1000, 600)
    assert len(escrow.contract.events.AuditClosed.get_logs(from_block=0)) == 2


def test_a_client_that_never_reveals_pays_for_an_audit(escrow):
    task = escrow.submit()
    escrow.release(task)
    escrow.advance(3601)
    with pytest.raises(Refused, match=r"^DeadlinePassed\("):
        escrow.reveal(task)
    escrow.expire(task)
    escrow.verdict(task)
    assert escrow.gains() == (-4 * 10**16, 10**16, 3 * 10**16)


def test_a_step_that_cannot_be_taken_says_why_and_changes_nothing(escrow):
    task, other = escrow.submit(**PRICE), escrow.submit(**PRICE)
    with pytest.raises(BondworkError, match="a task that is in_audit, and it is submitted"):
        escrow.verdict(task)
    with pytest.raises(Refused, match=r"^DepositBelowAuditCost\("):
        escrow.release(task, deposit=0)
    with pytest.raises(ValueError, match="at most one task of a lot"):
        escrow.release(task, other, drawn=True)
    with pytest.raises(ValueError, match="not in this release"):
        escrow.release(task, wrong=other)
    with pytest.raises(ValueError, match=r"chance of 1e-16.*bring the deposit nearer"):
        escrow.release(task, deposit="1 ether", drawn=True)
    escrow.refund(task)
    with pytest.raises(BondworkError, match="no deadline left: it is refunded"):
        escrow.expire(task)
    assert escrow.gains() == (-500, 0, 0)


def test_a_second_script_on_one_escrow_counts_its_own_gains(escrow):
    test_endings.test_slashed(escrow)
    with ScriptedEscrow(escrow.rpc, address=escrow.address, balance=0) as second:
        test_endings.test_slashed(second)
    assert escrow.gains() == (1400, -2000, 600)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["anvil", "ganache"])
def test_time_that_was_moved_stays_moved(kind):
    with local_node(kind) as url, ScriptedEscrow(url) as escrow:
        task = escrow.submit()
        escrow.advance(1800)
        escrow.advance(1801)
        with pytest.raises(Refused, match=r"^DeadlinePassed\("):
            escrow.release(task)
