"""The endings as users test them: with the public kit, on the contract as it is built here."""

import pytest

from bondwork.testing import Refused, ScriptedEscrow
from examples import test_endings, test_metered

EXAMPLES = {
    f"{module.__name__}.{name}": example
    for module in (test_endings, test_metered)
    for name, example in vars(module).items()
    if name.startswith("test_")
}


@pytest.fixture
def scripted(chain, escrow):
    with ScriptedEscrow(chain.url, address=escrow.address, balance=0) as scripted:
        yield scripted


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_holds_and_leaves_nothing_locked(scripted, escrow, name):
    EXAMPLES[name](scripted)
    held, balances = escrow.read(escrow.parties)
    assert held == sum(balances)


def test_a_server_has_exactly_its_window_to_release(scripted):
    timely, late = scripted.submit(), scripted.submit()
    scripted.advance(3600)
    scripted.release(timely)
    scripted.advance(1)
    with pytest.raises(Refused, match=r"^DeadlinePassed\("):
        scripted.release(late)
