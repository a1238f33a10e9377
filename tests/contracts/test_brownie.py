"""The escrow as a Brownie script meets it: through its `Contract` objects and its ABI alone."""

import brownie
import pytest
from brownie import ZERO_ADDRESS, Wei
from eth_abi import encode
from eth_hash.auto import keccak

pytestmark = pytest.mark.tooling


@pytest.fixture(autouse=True)
def mining(chain):
    chain.mine_unasked(True)
    yield
    chain.mine_unasked(False)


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
