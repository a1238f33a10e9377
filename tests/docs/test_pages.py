"""The manual names what exists, and leaves nothing public out."""

import inspect
import re

import pytest

import bondwork
from bondwork._cli import COMMANDS
from bondwork._config.settings import SETTINGS
from tests.support.commands import ROOT
from tests.support.commands import bondwork as run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_flags_exist(page):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), f"{target}#{anchor}"
    for command, rest in re.findall(r"\bbondwork ([a-z]+)([^`|#\n]*)", text.replace("\\\n", "")):
        if command in COMMANDS:
            flags = set(re.findall(r"--[a-z-]+", run(command, "--help").out))
            assert set(re.findall(r"--[a-z-]+", rest)) <= flags, rest
    for target in re.findall(r"(?:^|`)make ([a-z-]+)", text, re.MULTILINE):
        rules = (ROOT / "Makefile").read_text() + (ROOT / "contracts.mk").read_text()
        assert re.search(rf"^([\w-]+ )*{target}( [\w-]+)*:", rules, re.MULTILINE), target


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in PAGES[0].read_text() for page in PAGES[1:])


def test_the_reference_names_every_command_and_setting():
    named = set(re.findall(r"`([a-z-]+)`", (ROOT / "docs/reference.md").read_text()))
    assert {*COMMANDS, *SETTINGS} <= named


def test_each_argument_of_the_executor_is_a_setting():
    names = {name.replace("_", "-") for name in inspect.signature(bondwork.Executor).parameters}
    assert names - SETTINGS.keys() == {"private-key", "config", "packages"}
