"""The diagram of the client's states is true to its table of transitions."""

import re

from bondwork._client.store.transitions import TRANSITIONS
from tests.support.commands import ROOT


def test_the_diagram_shows_each_move_of_the_table_and_no_other():
    page = (ROOT / "docs/architecture.md").read_text()
    diagram = page.partition("%% client\n")[2].partition("```")[0]
    moves = {(before, after) for before, after in TRANSITIONS if before != after}
    assert set(re.findall(r"(\w+) --> (\w+)", diagram)) == moves
