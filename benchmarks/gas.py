"""The gas of the shipped escrow, from receipts on Anvil under Prague rules.

Everything is seeded, so the figures repeat exactly. `--check` fails when one exceeds its target or
the committed snapshot, or is over 1% above that of version 1; `--write` renews the snapshot.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from bondwork._kit.devchain import GAS_LIMIT, DevChain
from bondwork._kit.driver import Driver, Offer, Pick
from bondwork._protocol.abi import NEWEST_ESCROW, escrow_creation
from bondwork._protocol.events import Released
from bondwork._protocol.structs import Parties, Task
from tools.devchain import stopped_chain

SNAPSHOT = Path(__file__).with_suffix(".json")
SHARED = "a task, of 100 in one shared lot"
OWN_LOTS = "a task, of 100 in their own lots, released together"
LONE = "a lone task"
LONE_EMPTIED = "a lone task that takes both balances to zero"
RELEASE_LONE = "the release of a lone task"
RELEASE_ONE = "the release of one task of a batch of 100"
METERED = "a metered bundle"
METERED_DEAREST = "a metered bundle that takes both balances to zero, with a new auditor"
TARGETS = {
    SHARED: 21_000,
    OWN_LOTS: 35_000,
    LONE: 200_000,
    LONE_EMPTIED: 200_000,
    METERED: 220_000,
    METERED_DEAREST: 220_000,
}
DEPLOYMENT = "deployment"
RELEASE_RATIO = 1.25
MOST_RISE = 0.01
FLAGS = ("--timestamp", "1800000000")

_LIMIT = 128
_MILLI = 10**15


def _tasks(escrow: Driver, count: int) -> list[Task]:
    """Costs of 0.001 to 0.002 ether; an audit is about three times that, a budget six."""

    def about(times: int) -> int:
        return escrow.random.randrange(times * _MILLI, 2 * times * _MILLI)

    return [escrow.task(about(1), about(3), about(6)) for _ in range(count)]


def _offer(escrow: Driver, picks: list[Pick], shared: bool, cheat: bool = False) -> Offer:
    count = sum(len(indices) for _, indices in picks)
    wages = [escrow.random.randrange(2 * _MILLI, 4 * _MILLI) for _ in range(count)]
    lots = [0] * count if shared else list(range(count))
    deposits = [escrow.random.randrange(10**18, 2 * 10**18) for _ in set(lots)]
    return escrow.offer(picks, wages, lots, deposits, cheats=[0] if cheat else [])


def _life(
    escrow: Driver,
    count: int,
    *,
    shared: bool = False,
    batches: int = 1,
    audit: bool = False,
    cheat: bool = False,
) -> int:
    """The gas a task of every transaction from submit to payout, rounded up."""
    escrow.gas.clear()
    size = count // batches
    picks: list[Pick] = [(escrow.submit(_tasks(escrow, size)), range(size)) for _ in range(batches)]
    offer = escrow.steer(_offer(escrow, picks, shared, cheat), [0] if audit else [])
    audits = escrow.reveal(escrow.release(offer))
    outcomes = [escrow.verdict(opened).outcome for opened in audits]
    assert outcomes == (["slashed" if cheat else "matched"] if audit else [])
    return -(-sum(escrow.gas) // count)


def _keep(escrow: Driver, account: str, amount: int) -> None:
    """Withdraw all of a balance but `amount`, and do not count that gas."""
    escrow.send(account, "withdraw", escrow.view("balanceOf", account) - amount, account)
    escrow.gas.pop()


def _lone_emptied(escrow: Driver) -> int:
    escrow.gas.clear()
    with escrow.chain.undone():
        tasks = _tasks(escrow, 1)
        _keep(escrow, escrow.client, tasks[0].lock)
        offer = escrow.steer(_offer(escrow, [(escrow.submit(tasks), [0])], shared=False), [])
        _keep(escrow, escrow.server, offer.deposits[0])
        escrow.reveal(escrow.release(offer))
    return sum(escrow.gas)


def _release_first_of(escrow: Driver, count: int) -> int:
    """No task lies deeper in a batch's tree than the first."""
    escrow.release(_offer(escrow, [(escrow.submit(_tasks(escrow, count)), [0])], shared=False))
    return escrow.gas[-1]


def _lives(escrow: Driver) -> dict[str, int]:
    apart = "a task, of 100 submitted one at a time, released"
    return {
        SHARED: _life(escrow, 100, shared=True),
        OWN_LOTS: _life(escrow, 100),
        LONE: _life(escrow, 1),
        "the submit of a lone task": escrow.gas[0],
        "the reveal of a lone task": escrow.gas[2],
        LONE_EMPTIED: _lone_emptied(escrow),
        "a lone task, audited": _life(escrow, 1, audit=True),
        "a lone task, slashed": _life(escrow, 1, audit=True, cheat=True),
        f"{apart} in one shared lot": _life(escrow, 100, shared=True, batches=100),
        f"{apart} together in their own lots": _life(escrow, 100, batches=100),
        RELEASE_LONE: _release_first_of(escrow, 1),
        RELEASE_ONE: _release_first_of(escrow, 100),
    }


def _metered_life(escrow: Driver, *, cheat: bool = False, emptied: bool = False) -> int:
    """Return the gas of submit, release and verdict, which is the same for any number of items."""
    escrow.gas.clear()
    with escrow.chain.undone():
        (task,) = _tasks(escrow, 1)
        wage, fee = task.budget // 2, (task.cost + task.audit_cost) // 2
        if emptied:
            _keep(escrow, escrow.client, task.lock)
            _keep(escrow, escrow.server, fee)
        bill = escrow.bill(escrow.submit_metered([task]), wage, fee, cheat=cheat)
        closed = escrow.verdict(escrow.release_metered(bill))
    assert closed.outcome == ("slashed" if cheat else "matched")
    return sum(escrow.gas)


def _metered_lives(escrow: Driver) -> dict[str, int]:
    parties = escrow.parties._replace(auditor=escrow.chain.accounts[4])
    return {
        METERED: _metered_life(escrow),
        "a metered bundle, slashed": _metered_life(escrow, cheat=True),
        METERED_DEAREST: _metered_life(Driver(escrow.chain, escrow.address, parties), emptied=True),
    }


def _at_the_limits(escrow: Driver) -> Iterator[tuple[str, int]]:
    """Each step in its dearest form, with amounts of twelve bytes."""

    def amount(bits: int) -> int:
        return escrow.random.randrange(2 ** (bits - 1), 2**bits)

    chain, stranger = escrow.chain, escrow.chain.accounts[3]
    for account in (escrow.client, escrow.server):
        chain.request("anvil_setBalance", account, hex(2**121))
        escrow.fund(account, 2**120)
    batches = [
        escrow.submit([escrow.task(amount(90), amount(90), amount(96)) for _ in range(_LIMIT)])
        for _ in range(_LIMIT)
    ]
    yield "submit of 128 tasks", escrow.gas[-1]
    with chain.undone():
        chain.warp(batches[0].terms.release_by + 1)
        escrow.refund(stranger, batches[0])
    yield "refund of 128 tasks", escrow.gas[-1]

    wages, deposits = ([amount(bits) for _ in batches] for bits in (94, 96))
    offer = escrow.offer([(batch, [0]) for batch in batches], wages, range(_LIMIT), deposits)
    released = escrow.release(offer)
    yield "release of 128 lots, each from its own batch of 128", escrow.gas[-1]
    yield from _exits(escrow, released, stranger)


def _exits(escrow: Driver, released: Released, stranger: str) -> Iterator[tuple[str, int]]:
    chain = escrow.chain
    with chain.undone():
        escrow.reveal(released, challenges=range(_LIMIT))
    yield "reveal of 128 lots, all challenged", escrow.gas[-1]
    chain.warp(released.reveal_by + 1)
    audits = escrow.expire_release(stranger, released)
    yield "expireRelease of 128 lots", escrow.gas[-1]
    escrow.verdict(audits[0])
    yield "verdict", escrow.gas[-1]
    chain.warp(audits[1].verdict_by + 1)
    escrow.expire_audit(stranger, audits[1])
    yield "expireAudit", escrow.gas[-1]
    escrow.send(escrow.server, "withdraw", _MILLI, "0x" + "ab" * 20)
    yield "withdraw to a new account", escrow.gas[-1]


def measure(version: int = NEWEST_ESCROW) -> dict[str, int]:
    with stopped_chain("anvil", FLAGS) as url, closing(DevChain(url)) as chain:
        return measure_on(chain, version)


def measure_on(chain: DevChain, version: int = NEWEST_ESCROW) -> dict[str, int]:
    parties = Parties(*chain.accounts[:3])
    deployed = chain.send(parties.client, None, escrow_creation(version=version))
    escrow = Driver(chain, deployed.created, parties)
    # Each party has used the escrow before: a first credit costs 17,100 more, once.
    for account in parties:
        escrow.fund(account, 10**21)
    plain = _lives(escrow) | dict(_at_the_limits(escrow))
    return plain | (_metered_lives(escrow) if version > 1 else {}) | {DEPLOYMENT: deployed.gas}


def faults(figures: dict[str, int], snapshot: dict[str, int]) -> Iterator[str]:
    for case in sorted(figures.keys() ^ snapshot.keys()):
        yield f"{case}: not both measured and in the snapshot"
    for case, gas in figures.items():
        if gas > (target := TARGETS.get(case, GAS_LIMIT)):
            yield f"{case}: {gas:,} is over the target of {target:,}"
        if gas > snapshot.get(case, gas):
            yield f"{case}: rose from {snapshot[case]:,} to {gas:,}; `make gas` accepts that"
    if figures[RELEASE_ONE] > RELEASE_RATIO * figures[RELEASE_LONE]:
        yield f"{RELEASE_ONE}: over {RELEASE_RATIO} times {RELEASE_LONE}"


def rises(figures: dict[str, int], of_version_1: dict[str, int]) -> Iterator[str]:
    for case, before in of_version_1.items():
        if case != DEPLOYMENT and figures[case] > before * (1 + MOST_RISE):
            yield f"{case}: {figures[case]:,} is over {MOST_RISE:.0%} above version 1's {before:,}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--check", action="store_true", help="fail if gas rose or misses a target")
    mode.add_argument("--write", action="store_true", help="renew the snapshot")
    args = parser.parse_args()

    figures = measure()
    for case, gas in figures.items():
        print(f"{gas:>10,}  {case}")
    if args.write:
        SNAPSHOT.write_text(json.dumps({"version": 1, "gas": figures}, indent=1) + "\n")
    if args.check:
        snapshot = json.loads(SNAPSHOT.read_text())["gas"]
        if found := [*faults(figures, snapshot), *rises(figures, measure(version=1))]:
            sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
