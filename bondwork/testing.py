"""These pytest fixtures are for people who test their own systems against Bondwork.

Pytest loads this module in every run, so it imports nothing else until a test asks for a fixture.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

from bondwork._base.imports import import_for_user

if TYPE_CHECKING:
    from bondwork._kit.driver import Refused
    from bondwork._kit.live import LocalClient, LocalEscrow, LocalParty
    from bondwork._kit.scripted import ScriptedEscrow, ScriptedTask

__all__ = ["LocalClient", "LocalEscrow", "LocalParty", "Refused", "ScriptedEscrow", "ScriptedTask"]
_HOMES = {"Refused": "driver", "ScriptedEscrow": "scripted", "ScriptedTask": "scripted"}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'bondwork.testing' has no attribute {name!r}")
        return getattr(import_for_user(f"bondwork._kit.{_HOMES.get(name, 'live')}"), name)


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("bondwork")
    group.addoption(
        "--bondwork-node",
        choices=("ganache", "anvil"),
        default="ganache",
        help="the node that the bondwork fixtures start (default: ganache)",
    )
    group.addoption(
        "--bondwork-rpc", metavar="URL", help="a running node with an unlocked account, instead"
    )


@pytest.fixture(scope="session")
def bondwork_chain(pytestconfig: pytest.Config) -> Iterator[str]:
    """Give the URL of a local chain, which all tests share."""
    import_for_user("bondwork._kit.live")  # Every other fixture starts with this one.
    from bondwork._local.node import local_node

    if given := pytestconfig.getoption("bondwork_rpc"):
        yield given
    else:
        with local_node(pytestconfig.getoption("bondwork_node")) as url:
            yield url


@pytest.fixture
def bondwork_token() -> bool:
    """Say whether new escrows hold a token, not the native coin. Override or parametrize it."""
    return False


@pytest.fixture
def bondwork_escrow_version() -> int:
    """New escrows have this version, which is the newest. Override or parametrize it."""
    from bondwork._protocol.abi import NEWEST_ESCROW

    return NEWEST_ESCROW


@pytest.fixture
def bondwork_scripted(
    bondwork_chain: str, bondwork_token: bool, bondwork_escrow_version: int
) -> Iterator["ScriptedEscrow"]:
    """Give a new escrow on which the test itself takes each party's steps."""
    from bondwork._kit.scripted import ScriptedEscrow

    with ScriptedEscrow(
        bondwork_chain, token=bondwork_token, escrow_version=bondwork_escrow_version
    ) as escrow:
        yield escrow


@pytest.fixture
def bondwork_escrow(
    bondwork_chain: str, bondwork_token: bool, bondwork_escrow_version: int
) -> Iterator["LocalEscrow"]:
    """Give a new escrow with an honest auditor, on which to start servers and clients."""
    from bondwork._base.forks import Stack
    from bondwork._kit.live import LocalEscrow
    from bondwork._local.market import Market

    market = Market(bondwork_chain, bondwork_token, escrow_version=bondwork_escrow_version)
    with market, Stack() as stack:
        yield LocalEscrow(market, stack)


@pytest.fixture
def bondwork_server(bondwork_escrow: "LocalEscrow") -> "LocalParty":
    """Start an honest server with a fund of 1 ether."""
    return bondwork_escrow.server()


@pytest.fixture
def bondwork_cheater(bondwork_escrow: "LocalEscrow") -> "LocalParty":
    """Start a server with a fund of 1 ether, which makes up every output."""
    return bondwork_escrow.server(cheat=1.0)
