"""The estimates are upper bounds, and not wild ones, and what they let through fits the chain."""

import pytest

from bondwork._base.errors import BondworkError
from bondwork._chain import gas
from bondwork._chain.escrow import Call
from bondwork._chain.gas import GasRules
from bondwork._kit.driver import Driver
from bondwork._protocol import structs
from bondwork._protocol.abi import ESCROW
from tools.replay import replayed_chain

MILLION = 10**6
PRAGUE, AMSTERDAM = GasRules(60 * MILLION), GasRules(60 * MILLION, amsterdam=True)


def release_call(batches, each):
    """The first `each` tasks of so many full batches, each task in its own lot."""
    word, count = b"\xff" * 32, batches * each
    tasks = [structs.Task(word, word, 1, 1, 1)] * 128
    selection = structs.select(structs.Terms(1, 1, 1, 1), tasks, range(each))
    arguments = [selection] * batches, [structs.Result(word, 1, 0)] * count, [1] * count, word
    return Call(
        "release", None, ESCROW.encode_call("release", *[structs.NO_ADDRESS] * 2, *arguments)
    )


def test_the_most_tasks_in_a_release_are_those_whose_bytes_fit():
    most = PRAGUE.most_released()
    assert len(release_call(most, 1).data) == gas.release_bytes(most, most, most)
    gas.require_fit(release_call(most, 1))
    with pytest.raises(BondworkError, match="release has 131,332 bytes, and nodes take 131,072"):
        gas.require_fit(release_call(most + 1, 1))
    assert PRAGUE.most_released(batches=8) == 128
    assert len(release_call(8, 16).data) <= gas.release_bytes(128, 128, 8)


def test_a_release_leaves_room_for_its_dearest_exit():
    small = GasRules(30 * MILLION, amsterdam=True)
    most = small.most_released()
    assert small.expire_release(most, most) <= 22.5 * MILLION < small.expire_release(most + 1, 128)
    assert most < small.most_released(lots=1, batches=1) == 128
    assert AMSTERDAM.most_released(batches=1) == AMSTERDAM.most_submitted() == 128
    assert 1 < GasRules(MILLION).most_submitted() < 128
    assert GasRules(1000).most_released() == 1


def test_a_margin_never_takes_a_transaction_past_the_chains_limit():
    assert PRAGUE.limit_for(100_000) == 170_000
    assert PRAGUE.limit_for(16 * MILLION) == 2**24
    assert GasRules(8 * MILLION).limit_for(7_900_000) == 8 * MILLION
    assert AMSTERDAM.limit_for(29_900_000) > 32 * MILLION


def needs(escrow, rules, tasks, batches, lots):
    """Play a release of this shape to each of its ends, and yield each step's gas and estimate."""
    chain, stranger = escrow.chain, escrow.chain.accounts[3]

    def amounts(count, bits):
        return [escrow.random.randrange(2 ** (bits - 1), 2**bits) for _ in range(count)]

    picks = []
    for _ in range(batches):
        batch = escrow.submit([escrow.task(*amounts(2, 88), *amounts(1, 96)) for _ in range(128)])
        picks.append((batch, range(0, 128, 128 * batches // tasks)))
    yield "submit", chain.needed, rules.submit(128)
    with chain.undone():
        escrow.refund(escrow.server, *picks[0])
    yield "refund", chain.needed, rules.refund(tasks // batches)
    in_lots = [position % lots for position in range(tasks)]
    released = escrow.release(escrow.offer(picks, amounts(tasks, 94), in_lots, amounts(lots, 96)))
    yield "release", chain.needed, rules.release(tasks, lots, batches)
    for challenges in ([], [0], range(tasks)):
        with chain.undone():
            audits = escrow.reveal(released, challenges)
        yield "reveal", chain.needed, rules.reveal(tasks, lots, len(audits))
    chain.warp(released.reveal_by + 1)
    opened, *_ = escrow.expire_release(stranger, released)
    yield "expireRelease", chain.needed, rules.expire_release(tasks, lots)
    with chain.undone():
        escrow.verdict(opened)
    yield "verdict", chain.needed, rules.verdict()
    chain.warp(opened.verdict_by + 1)
    escrow.expire_audit(stranger, opened)
    yield "expireAudit", chain.needed, rules.expire_audit()
    escrow.submit([escrow.task(*amounts(2, 88), *amounts(1, 96)) for _ in range(tasks)])
    yield "submit", chain.needed, rules.submit(tasks)
    for count in (tasks, 128):
        batch = escrow.submit_metered(
            [escrow.task(*amounts(1, 88), *amounts(2, 96)) for _ in range(count)]
        )
        yield "submitMetered", chain.needed, rules.submit(count)
        escrow.release_metered(escrow.bill(batch, *amounts(2, 94)))
        yield "releaseMetered", chain.needed, rules.release_metered()


@pytest.mark.parametrize("name", ["prague", "amsterdam"])
@pytest.mark.parametrize(
    "shapes",
    [
        pytest.param([(1, 1, 1), (8, 2, 8)], marks=pytest.mark.slow, id="small"),
        pytest.param(
            [(32, 1, 4), (64, 1, 1), (128, 1, 1), (128, 1, 128), (128, 128, 128)],
            marks=pytest.mark.deep,
            id="large",
        ),
    ],
)
def test_no_call_needs_more_than_its_estimate(name, shapes):
    rules = AMSTERDAM if name == "amsterdam" else PRAGUE
    # Deadlines go into every id, so a fixed start makes every draw the same in every run.
    with replayed_chain(name, ("--timestamp", "2000000000")) as chain:
        parties = structs.Parties(*chain.accounts[:3])
        deployed = chain.send(parties.client, None, ESCROW.bytecode + bytes(32))
        escrow = Driver(chain, deployed.created, parties)
        for account in parties[:2]:
            chain.request("anvil_setBalance", account, hex(2**121))
            escrow.fund(account, 2**120)
        for shape in shapes:
            with chain.undone():
                for step, needed, estimate in needs(escrow, rules, *shape):
                    assert 1 <= estimate / rules.limit_for(needed) < 1.5, (shape, step, needed)
