import pytest

pytest.register_assert_rewrite("tests.support.world", "tests.support.launcher")

from tests.compat.versions import Versions  # noqa: E402
from tests.support.world import new_world  # noqa: E402
from tools import release  # noqa: E402


@pytest.fixture
def world(tmp_path):
    with new_world(tmp_path, escrow_version=release.ESCROW_VERSION) as world:
        yield world


@pytest.fixture
def version(world):
    """`with version("released"):` has the last release run the commands that start inside."""
    return Versions(world)
