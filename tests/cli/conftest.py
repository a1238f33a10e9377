import json

import pytest
from eth_account import Account

from bondwork._chain.node import Node
from bondwork._local.faucet import give


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def account(anvil, monkeypatch):
    """A key with 10 ether, which the environment names together with the node."""
    account = Account.create()
    give(Node(anvil), {account.address: 10 * 10**18})
    monkeypatch.setenv("BONDWORK_RPC", anvil)
    monkeypatch.setenv("BONDWORK_PRIVATE_KEY", account.key.hex())
    return account


@pytest.fixture
def keystore(tmp_path):
    """A key's address, with its keystore under the password `pässword`."""
    account = Account.create()
    saved = Account.encrypt(account.key, "pässword", kdf="scrypt", iterations=16)
    (tmp_path / "key.json").write_text(json.dumps(saved))
    return account.address
