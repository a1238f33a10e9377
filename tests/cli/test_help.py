import argparse
import importlib
import shlex

import pytest

from bondwork._cli import COMMANDS
from tests.support.commands import bondwork


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_explains_itself_with_an_example_that_parses(name):
    ran = bondwork(name, "--help")
    assert ran.status == 0 and f"example:\n  bondwork {name}" in ran.out

    command = importlib.import_module(f"bondwork._cli.{name}")
    parser = argparse.ArgumentParser()
    command.configure(parser)
    assert all(action.help for action in parser._actions)
    for line in command.EXAMPLE.replace("\\\n", " ").splitlines():
        parser.parse_args(shlex.split(line.partition(">")[0], comments=True)[2:])


def test_no_command_lists_them_and_an_unknown_one_is_one_line():
    assert all(f"\n  {name} " in bondwork().out for name in COMMANDS)
    assert "invalid choice" in bondwork("dmeo").refusal


def test_the_version_tells_this_code_from_the_releases():
    ran = bondwork("--version")
    assert (ran.status, ran.out) == (0, "bondwork 0.2.0\n")
