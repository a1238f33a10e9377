"""Nothing can be replayed elsewhere, and nobody outside a deal can block or front-run it."""

from contextlib import closing

import pytest

from bondwork._kit.devchain import DevChain
from bondwork._kit.driver import right_output
from bondwork._protocol.abi import ESCROW
from bondwork._protocol.structs import Parties
from tests.contracts.bench import DEPOSIT, FEE, FUNDS, LOCK, WAGE, Bench, Site, refused
from tools.devchain import stopped_chain


def assert_nothing_replays(home, away):
    """`away` has the same parties as `home`, and is given the very same batch and release."""
    batch = home.submitted()
    offer = home.usual_offer(batch)
    released = home.release(offer)
    away.secrets = home.secrets
    for account in (away.client, away.server):
        away.fund(account, FUNDS)
    with refused("TasksNotPending", 1):
        away.release(offer)

    with refused("TasksNotPending", 1):
        away.release_metered(home.usual_bill())

    copy = away.submit(batch.tasks, batch.terms)
    again = away.release(offer._replace(picks=[(copy, [0])]))
    assert copy.batch != batch.batch
    assert again.id != released.id
    with refused("ReleaseNotOpen"):
        away.reveal(released)
    with refused("WrongSecret", 0):
        away.reveal(again)


def test_nothing_replays_in_another_escrow(escrow, site):
    assert_nothing_replays(escrow, site.escrow())


def test_nothing_replays_at_the_same_address_on_another_chain(site, chain):
    kind, flag = ("anvil", "--chain-id") if chain.is_anvil else ("ganache", "--chain.chainId")
    with stopped_chain(kind, [flag, "5"]) as url, closing(DevChain(url)) as other:
        # An account that has sent nothing on either chain deploys to the same address on both.
        sites = Site(chain, site.bytecode, deployer=8), Site(other, site.bytecode, deployer=8)
        home, away = (each.escrow() for each in sites)
        assert home.address == away.address
        for account in (home.client, home.server):
            home.fund(account, FUNDS)
        assert_nothing_replays(home, away)


def test_a_fork_with_another_chain_id_takes_no_new_work_and_strands_nothing(escrow, chain):
    waiting, unrevealed, revealed = (
        escrow.submitted(),
        escrow.released(),
        escrow.released(drawn=[0]),
    )
    bill, in_audit = escrow.usual_bill(), escrow.release_metered(escrow.usual_bill())
    # To the escrow, a change of the id that it stored is a change of the chain's.
    code = bytes.fromhex(chain.request("eth_getCode", escrow.address, "latest")[2:])
    stored = b"\x7f" + int(chain.request("eth_chainId"), 16).to_bytes(32)
    chain.set_code(escrow.address, code.replace(stored, b"\x7f" + (77).to_bytes(32)))

    with refused("WrongChain", 77):
        escrow.submitted()
    with refused("WrongChain", 77):
        escrow.release(escrow.usual_offer(waiting))
    with refused("WrongChain", 77):
        escrow.metered()
    with refused("WrongChain", 77):
        escrow.release_metered(bill)
    escrow.verdict(*escrow.reveal(revealed))
    chain.warp(unrevealed.reveal_by + 1)
    escrow.refund(escrow.client, bill.batch)
    escrow.refund(escrow.client, waiting)
    (opened,) = escrow.expire_release(escrow.server, unrevealed)
    chain.warp(opened.verdict_by + 1)
    escrow.expire_audit(escrow.server, opened)
    escrow.expire_audit(escrow.server, in_audit)
    assert escrow.gains() == (-2 * WAGE - FEE, 2 * WAGE, FEE)
    for account in escrow.parties:
        escrow.keep(account, 0)
    assert chain.coins(escrow.address) == 0


def test_a_secret_opens_no_later_lot(escrow):
    first, second = escrow.released(), escrow.released()
    escrow.reveal(first)
    old = escrow.secrets_of(first.release)
    with refused("WrongSecret", 0):
        escrow.send(escrow.client, "reveal", escrow.parties, second.release, old, 0)


def test_copying_each_step_from_the_mempool_blocks_none(escrow, site):
    stranger, parties = escrow.stranger, escrow.parties
    copier = Bench(site, escrow.address, Parties(stranger, escrow.server, escrow.auditor))
    copier.secrets = escrow.secrets
    tasks, terms = escrow.usual_tasks(), escrow.terms()
    copier.fund(stranger, LOCK)
    copy = copier.submit(tasks, terms)
    offer = escrow.steer(escrow.usual_offer(escrow.submit(tasks, terms)), [0])

    with refused("TasksNotPending", 1):
        escrow.send(stranger, "release", *offer.arguments(parties))
    released = escrow.release(offer)

    with refused("WrongCaller", escrow.client):
        escrow.send(stranger, "reveal", parties, released.release, list(escrow.secrets.values()), 1)
    (opened,) = escrow.reveal(released)

    with refused("WrongCaller", escrow.auditor):
        escrow.send(stranger, "verdict", parties, opened.audit, right_output(opened.audit.task))
    escrow.verdict(opened)
    assert escrow.gains() == (-WAGE - FEE, WAGE, FEE)

    # The copied seal is the first client's: its secret, now public, does not open it for another.
    with refused("WrongSecret", 0):
        copier.reveal(copier.release(copier.usual_offer(copy)))


def test_a_stranger_that_refunds_one_task_first_does_not_block_the_rest(escrow, chain):
    batch = escrow.submitted(3)
    chain.warp(batch.terms.release_by + 1)
    escrow.refund(escrow.stranger, batch, [1])
    escrow.refund(escrow.client, batch)
    assert escrow.gains() == (0, 0, 0)


def test_coins_forced_into_the_escrow_change_no_balance(escrow, chain):
    released = escrow.released(drawn=[0], cheats=[0])
    # Creation code that self-destructs in favour of the escrow: PUSH20 escrow, SELFDESTRUCT.
    chain.send(escrow.stranger, None, b"\x73" + bytes.fromhex(escrow.address[2:]) + b"\xff", 5)
    escrow.verdict(*escrow.reveal(released))
    escrow.fund(escrow.client, 1)
    assert escrow.gains() == (DEPOSIT - FEE + 1, -DEPOSIT, FEE)
    assert chain.coins(escrow.address) == 2 * FUNDS + 6


@pytest.mark.tooling
def test_no_function_belongs_to_an_owner():
    """A new function that can change state must be added here, and to the model."""
    functions = (entry for entry in ESCROW.abi if entry["type"] == "function")
    assert {entry["name"] for entry in functions if entry["stateMutability"] != "view"} == {
        *("fund", "withdraw", "submit", "release", "reveal", "verdict"),
        *("refund", "expireRelease", "expireAudit", "submitMetered", "releaseMetered"),
    }
