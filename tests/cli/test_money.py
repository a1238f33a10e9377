"""deploy, fund, withdraw and status."""

import json
from pathlib import Path

import pytest
from eth_account import Account

from bondwork._base.errors import BondworkError
from bondwork._chain.node import Node
from bondwork._chain.wallet import read_back
from bondwork._config.connect import open_wallet
from bondwork._config.settings import Settings
from bondwork._protocol.abi import ESCROW, TOKEN
from bondwork.testing import ScriptedEscrow
from tests.support.commands import bondwork


def test_money_goes_in_and_out_to_the_wei(anvil, account):
    first, second = (bondwork("deploy", "--json").json["escrow"] for _ in range(2))
    record = json.loads(Path("deployments.json").read_text())
    assert (record["version"], [e["escrow"] for e in record["escrows"]]) == (1, [first, second])

    assert "1.000000000000000001 ether free" in bondwork("fund", "1.000000000000000001 ether").out
    receiver, node = Account.create().address, Node(anvil)
    assert bondwork("withdraw", "30gwei", "--to", receiver).status == 0
    assert node.coins(receiver) == 30 * 10**9
    status = bondwork("status", "--json").json
    assert (status["escrow"], status["locked"]) == (second, 0)
    assert status["free"] == node.coins(second) == 10**18 + 1 - 30 * 10**9
    assert bondwork("status", "--json", "--address", account.address).json == status
    assert bondwork("withdraw").status == 0
    assert node.coins(second) == 0
    assert "has nothing free" in bondwork("withdraw").out


@pytest.mark.parametrize(("flags", "version"), [((), 2), (("--escrow-version", "1"), 1)])
def test_each_version_is_deployed_recognised_and_named(account, flags, version):
    assert bondwork("deploy", "--json", *flags).json["escrow_version"] == version
    assert bondwork("fund", "5").status == 0
    status = bondwork("status", "--json").json
    assert (status["escrow_version"], status["free"]) == (version, 5)
    assert f", version {version}\n" in bondwork("status").out


def test_status_shows_the_ceilings_and_the_bills_of_metered_bundles(anvil):
    with ScriptedEscrow(anvil) as escrow:
        bounds = {"max_wage": "9 ether", "max_fee": "3 ether", "min_fee": "1 ether"}
        billed, _ = (escrow.submit_metered(**bounds) for _ in range(2))
        escrow.release_metered(billed, wage="4 ether", fee="2 ether")
        flags = ("--rpc", anvil, "--escrow", escrow.address, "--address", escrow.client)
        status, text = bondwork("status", "--json", *flags).json, bondwork("status", *flags).out
    amounts = {"ceilings": 12 * 10**18, "wages": 4 * 10**18, "fees": 2 * 10**18}
    assert status["metered"] == {"unbilled": 1, "billed": 1, **amounts}
    assert status["locked"] == sum(amounts.values())
    assert "for 12 ether at most; 1 bundle in audit, billed 4 ether in wages and 2 ether" in text


def test_a_token_is_approved_for_the_amount_alone(account):
    wallet = open_wallet(Settings({}))
    token = wallet.create(TOKEN.bytecode)
    address = bondwork("deploy", "--token", token, "--json").json["escrow"]
    assert "12.5 DEMO free" in bondwork("fund", "12.5tokens").out
    escrow = read_back(wallet.node, address, token)
    assert (escrow.wallet(address), escrow.allowance(token, account.address)) == (12_500_000, 0)
    assert "unknown unit 'ether'" in bondwork("fund", "1ether").refusal
    assert "--base-price" in bondwork("auditor").refusal
    assert "Withdrew 12.5 DEMO" in bondwork("withdraw").out


def test_bad_requests_are_one_line_and_move_no_money(anvil, account):
    assert "give --escrow" in (line := bondwork("fund", "1").refusal) and "bondwork deploy" in line
    assert bondwork("deploy").status == 0
    mistyped = "0x" + "5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed".swapcase()
    before = Node(anvil).block()
    for words, cause in [
        (("fund", "11ether"), "too little for fund and its gas"),
        (("fund", "0"), "more than zero"),
        (("fund", "0.5"), "not a whole number of wei"),
        (("fund", "1", "ether"), "as one word, such as 10ether"),
        (("--rpc", anvil, "fund", "1"), "put the command before its flags"),
        (("fund", "inf"), "not an amount"),
        (("fund", "1", "--escrow", account.address), "there is no escrow at"),
        (("fund", "1", "--escrow", mistyped), "typing error"),
        (("fund", "1", "--rpc", "localhost:8545"), "must have the form"),
        (("fund", "1", "--config", "missing.toml"), "cannot read missing.toml"),
        (("withdraw", "1"), "has only 0 ether free"),
        (("withdraw", "--to", "0x12"), "--to is not an address"),
        (("deploy", "--token", account.address), "is not an ERC-20"),
        (("auditor", "--host", ""), "--host: is empty"),
        (("server",), "give --allow-auditor"),
        (("auditor", "--allow-function", "os.system"), "os.system is not installed"),
        (("auditor", "--port", anvil.rpartition(":")[2]), "cannot listen"),
    ]:
        assert cause in bondwork(*words).refusal
    Path("deployments.json").write_text("[]")
    assert "not a record of deployments" in bondwork("deploy").refusal
    assert Node(anvil).block() == before


def test_a_read_only_folder_stops_a_deployment_before_its_gas_is_spent(anvil, account, monkeypatch):
    before = Node(anvil).block()
    # No mode would stop a test that runs as root.
    monkeypatch.setattr("os.access", lambda *_: False)
    assert "cannot write deployments.json: the folder" in bondwork("deploy").refusal
    assert Node(anvil).block() == before


def test_reading_back_notices_other_code_or_another_asset(account):
    wallet = open_wallet(Settings({}))
    escrow = wallet.deploy()
    with pytest.raises(BondworkError, match="wrong asset"):
        read_back(wallet.node, escrow.address, account.address)
    altered = wallet.create(ESCROW.bytecode[:-1] + b"\xff" + bytes(32))
    with pytest.raises(BondworkError, match="wrong code"):
        read_back(wallet.node, altered, None)


def test_fund_asks_for_a_flag_before_it_pays_a_contract_with_other_code(account):
    wallet = open_wallet(Settings({}))
    other = wallet.create(ESCROW.bytecode[:-1] + b"\xff" + bytes(32))
    assert "give --trust-escrow" in bondwork("fund", "5", "--escrow", other).refusal
    assert wallet.node.coins(other) == 0
    assert bondwork("fund", "5", "--escrow", other, "--trust-escrow").status == 0
    assert wallet.node.coins(other) == 5
    assert bondwork("withdraw", "--escrow", other).status == 0
    assert wallet.node.coins(other) == 0
