import pytest

from bondwork._local.node import local_node
from tests.support.threaded_parties import new_stage


@pytest.fixture(scope="package")
def own_chain():
    """These tests move its clock."""
    with local_node("anvil") as url:
        yield url


@pytest.fixture
def stage(own_chain, tmp_path):
    with new_stage(own_chain, tmp_path) as stage:
        stage.start("auditor")
        yield stage
