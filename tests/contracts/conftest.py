"""One chain and one funded escrow for the whole run; each test's changes are undone after it."""

import hashlib
from contextlib import closing

import pytest

from bondwork._base.disk.writing import write_whole
from bondwork._kit.devchain import DevChain
from tests.contracts.bench import FUNDS, Site
from tests.support.skips import pytest_make_collect_report, pytest_runtest_makereport  # noqa: F401
from tools.solidity import ROOT, compiler
from tools.suite import SUBSTITUTES, harness_sources, product_sources

HARNESSES = ("Arithmetic", "Lens", "OddToken", "Puppet")
# Deadlines go into every id, so a fixed start makes every draw the same in every run.
START = 4_000_000_000


def harness_bytecode():
    """Compiled here, and kept in build/, so that Brownie's users do not wait for them."""
    sources = product_sources() | harness_sources()
    folder = ROOT / "build/harnesses" / hashlib.sha256(b"".join(sources.values())).hexdigest()[:16]
    if not all((folder / name).exists() for name in HARNESSES):
        folder.mkdir(parents=True, exist_ok=True)
        with compiler() as solc:
            for name, code in solc.bytecode(sources, HARNESSES).items():
                write_whole(folder / name, code)
    return {name: (folder / name).read_bytes() for name in HARNESSES}


@pytest.fixture(scope="session")
def chain(web3):
    with closing(DevChain(web3.provider.endpoint_uri)) as chain, chain.undone():
        chain.warp(START)
        chain.send(chain.accounts[0], chain.accounts[0])
        if chain.now() != START:
            pytest.exit("these tests need a chain whose clock stands still: use tools/brownie test")
        yield chain


@pytest.fixture(scope="session")
def site(chain, Escrow, DemoToken, pytestconfig):
    built = {
        "Escrow": bytes.fromhex(Escrow.bytecode),
        "DemoToken": bytes.fromhex(DemoToken.bytecode),
    }
    return Site(chain, built | harness_bytecode() | pytestconfig.stash.get(SUBSTITUTES, {}))


@pytest.fixture(scope="session")
def native(site):
    escrow = site.escrow()
    escrow.fund(escrow.client, FUNDS)
    escrow.fund(escrow.server, FUNDS)
    return escrow.address


@pytest.fixture(autouse=True)
def escrow(site, native):
    """An escrow of the native coin, in which the client and the server each have `FUNDS`."""
    with site.chain.undone():
        yield site.attach(native)


@pytest.fixture
def scale(chain):
    """`scale(on_ganache, on_anvil)`: how often to repeat something. Ganache is far slower."""
    return lambda on_ganache, on_anvil: on_anvil if chain.is_anvil else on_ganache
