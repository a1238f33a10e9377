import pytest

pytest.register_assert_rewrite("tests.support.world", "tests.support.launcher")

from tests.support.world import Gate, new_world  # noqa: E402


@pytest.fixture
def world(tmp_path):
    with new_world(tmp_path) as world:
        yield world


@pytest.fixture
def gate(tmp_path):
    return Gate(tmp_path)
