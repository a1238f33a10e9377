"""The escrow as a Brownie script meets it: through its `Contract` objects and its ABI alone."""

import brownie
import pytest
from brownie import ZERO_ADDRESS, Wei
from eth_abi import encode
from eth_hash.auto import keccak

pytestmark = pytest.mark.tooling


@pytest.fixture(autouse=True)
def mining(chain, history):
    chain.mine_unasked(True)
    yield
    chain.mine_unasked(False)
    # The test is undone behind Brownie's back, and its next nonce would follow this history.
    history.clear()


def hashed(types, *values):
    return keccak(encode(types, values))


def test_a_cheat_is_challenged_and_slashed(Escrow, accounts, chain):
    client, server, auditor = parties = accounts[:3]
    escrow = Escrow.deploy(ZERO_ADDRESS, {"from": auditor})
    for account in (client, server):
        escrow.fund("1 ether", {"from": account, "value": "1 ether"})

    secret = keccak(b"secret")
    seal = hashed(["bytes32", "address", "bytes32"], bytes(escrow.DOMAIN()), client.address, secret)
    terms = (chain.now() + 60, 60, 60, 1)
    task = (keccak(b"work"), seal, Wei("0.03 ether"), Wei("0.09 ether"), Wei("0.08 ether"))
    escrow.submit(server, auditor, terms, [task], {"from": client})

    selection, result = (terms, [(0, task)], [], []), (keccak(b"guess"), Wei("0.06 ether"), 0)
    offer = [selection], [result], ["0.2 ether"], keccak(b"salt")
    release = escrow.release(client, auditor, *offer, {"from": server}).events["Released"][
        "release"
    ]
    with brownie.reverts("WrongSecret: 0"):
        escrow.reveal(parties, release, [keccak(b"other")], 0, {"from": client})
    revealed = escrow.reveal(parties, release, [secret], 1, {"from": client})

    audit = revealed.events["AuditOpened"]["audit"]
    escrow.verdict(parties, audit, keccak(b"output"), {"from": auditor})
    balances = [escrow.balanceOf(account) for account in parties]
    assert balances == ["1.11 ether", "0.8 ether", "0.09 ether"]
    for account, balance in zip(parties, balances, strict=True):
        escrow.withdraw(balance, account, {"from": account})
    assert escrow.balance() == 0


def test_a_metered_task_is_billed_and_paid(Escrow, accounts, chain):
    client, server, auditor = parties = accounts[:3]
    escrow = Escrow.deploy(ZERO_ADDRESS, {"from": auditor})
    for account in (client, server):
        escrow.fund(1000, {"from": account, "value": 1000})
    terms, task = (chain.now() + 60, 0, 60, 0), (keccak(b"work"), keccak(b"nonce"), 5, 90, 800)
    submitted = escrow.submitMetered(server, auditor, terms, [task], {"from": client})

    name = hashed(["bytes32", "uint8"], bytes(submitted.events["Submitted"]["batch"]), 0)
    result = (terms, [(0, task)], [], []), keccak(name + keccak(b"output"))
    with brownie.reverts("WageOutOfBounds: 800"):
        escrow.releaseMetered(client, auditor, *result, 801, 20, {"from": server})
    released = escrow.releaseMetered(client, auditor, *result, 300, 20, {"from": server})
    audit = released.events["AuditOpened"]["audit"]
    escrow.verdict(parties, audit, keccak(b"output"), {"from": auditor})
    assert [escrow.balanceOf(account) for account in parties] == [680, 1300, 20]
