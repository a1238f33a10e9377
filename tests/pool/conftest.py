import pytest

import bondwork

VERSION = 1


@pytest.fixture(scope="module")
def market():
    with bondwork.local(node="anvil", escrow_version=VERSION) as running:
        yield running


@pytest.fixture(scope="module")
def pool(market):
    with bondwork.PoolExecutor() as opened:
        yield opened
