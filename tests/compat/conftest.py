import pytest

pytest.register_assert_rewrite("tests.support.world", "tests.support.launcher")

from tests.compat.versions import Versions  # noqa: E402
from tests.support.world import new_world  # noqa: E402
from tools.release import RELEASES  # noqa: E402


@pytest.fixture
def world(tmp_path):
    with new_world(tmp_path) as world:
        yield world


@pytest.fixture(scope="session", params=RELEASES, ids=lambda release: release.commit)
def release(request):
    return request.param


@pytest.fixture
def version(world, release):
    """`with version("released"):` has the release run the commands that start inside."""
    return Versions(world, release)
