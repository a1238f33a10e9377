"""In this world, each command is run either by a release or by this code."""

import re
import sqlite3
from contextlib import closing, contextmanager

import pytest

from bondwork._protocol.events import Released
from tests.support import plugin
from tests.support.commands import ROOT
from tests.support.world import BUDGET, COST, FEE
from tools.release import FIRST, LAST

WORDCOUNT = ROOT / "examples/wordcount/wordcount.wasm"
_STORED = {FIRST: 1, LAST: 2}


def only(release):
    return pytest.mark.parametrize("release", [release], ids=[release.commit], indirect=True)


class Versions:
    def __init__(self, world, release):
        self._world, self.released = world, _STORED[release]
        """The release gives its databases this version."""
        released = world.folder / "released-site"
        released.mkdir()
        for installed in release.site().iterdir():
            (released / installed.name).symlink_to(installed)
        plugin.install(released)
        self._sites = {"released": released, "new": world.site}
        # The plugin's second `wordfreq-v1`, which is there to clash, would stop the demo.
        for points in world.folder.glob("*site/operator_functions*/entry_points.txt"):
            points.write_text(re.sub(r"wordfreq-v1.*", "", points.read_text()))
        # The world was set up by this code, in a folder that the release may not be able to read.
        self.state = world.settings["state_dir"] = world.folder / "own-state"

    @contextmanager
    def __call__(self, version):
        """The commands that start inside the block are those of `version`."""
        self._world.site = self._sites[version]
        try:
            yield
        finally:
            self._world.site = self._sites["new"]

    def stored(self, role):
        """The version of the role's database, where docs/reference.md says that it is."""
        (path,) = self.state.glob(f"*/{self._world.address[role]}/*-{role}.sqlite")
        # Read-only, so that the log which a killed process left is there for the next one.
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]


def counted(text):
    """What WORDCOUNT makes of `text`, as numbers."""
    return [text.count("\n"), len(text.split()), len(text)]


def numbers(output):
    return [int(word) for word in output.split()]


def check_audited(world, tasks=1):
    """Each task was bought once and audited, and every balance is right to the wei."""
    releases = [event.release for event in world.events(Released)]
    wages = [claim.result.wage for release in releases for claim in release.claims]
    assert len(wages) == tasks and min(wages) >= COST and sum(wages) <= tasks * BUDGET
    steps = {"release": len(releases), "reveal": len(releases), "verdict": tasks}
    world.check({"submit": world.steps()["submit"], **steps}, wages=sum(wages), fees=tasks * FEE)
