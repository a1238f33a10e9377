import pytest

import bondwork


@pytest.fixture(scope="module")
def market():
    with bondwork.local(node="anvil") as running:
        yield running


@pytest.fixture(scope="module")
def pool(market):
    with bondwork.PoolExecutor() as opened:
        yield opened
