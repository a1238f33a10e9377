"""Runs the contract tests in this process, on Anvil, against bytecode other than Brownie's."""

import os
import signal
from collections.abc import Sequence

import pytest

from tools.devchain import stopped_chain
from tools.run_brownie import add_network, use_npm_solc
from tools.solidity import ROOT, read_sources

SUBSTITUTES = pytest.StashKey[dict[str, bytes]]()
"""Bytecode by contract name, which the tests deploy in place of their own."""

SUBJECTS = {
    "Escrow": "contracts/Escrow.sol",
    "DemoToken": "contracts/DemoToken.sol",
    "Arithmetic": "tests/contracts/solidity/Arithmetic.sol",
}
"""The contracts through which the tests reach the code in contracts/."""


def product_sources() -> dict[str, bytes]:
    return read_sources("contracts")


def harness_sources() -> dict[str, bytes]:
    return read_sources("tests/contracts/solidity")


def run_suite(plugin: object, extra: Sequence[str] = ()) -> int:
    """Returns pytest's exit code. `plugin` puts `SUBSTITUTES` into the configuration's stash."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.chdir(ROOT)
    use_npm_solc()
    arguments = ["tests/contracts", "--network", "local-anvil", "-m", "not deep and not tooling"]
    with stopped_chain("anvil") as url:
        add_network("anvil", url)
        return pytest.main([*arguments, *extra, "--quiet", "-p", "no:cacheprovider"], [plugin])
