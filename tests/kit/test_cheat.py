import pytest

from bondwork._local.cheat import CheatingRunner
from bondwork._runners.opening import open_runner
from bondwork._work.chunks import Request
from bondwork._work.spec import HostFailure, Limits, Work

INPUTS = [b"0 %d" % end for end in range(200)]


@pytest.fixture(scope="module")
def honest():
    with open_runner(1) as runner:
        yield runner


def ran(runner, inputs, program="primes-v1"):
    return runner.submit_chunk(program, Request(Limits(), inputs)).result(60)


@pytest.mark.parametrize(("rate", "counts"), [(0, [0]), (0.3, range(40, 81)), (1, [200])])
def test_a_share_of_the_items_is_faked_and_the_same_as_for_tasks(honest, rate, counts):
    right = ran(honest, INPUTS).outputs
    cheat = CheatingRunner(honest, rate, seed=1)
    given = ran(cheat, INPUTS).outputs
    works = [Work("primes-v1", data) for data in INPUTS]
    wrong = {work.digest() for work, a, b in zip(works, right, given, strict=True) if a != b}
    assert wrong == cheat.skipped and len(wrong) in counts
    alone = [ran(cheat, [data]).outputs for data in INPUTS]
    assert alone == [[output] for output in given]


def test_a_failure_of_the_host_is_passed_on(honest):
    with pytest.raises(HostFailure, match="not installed"):
        CheatingRunner(honest, 0.5, seed=1).submit_chunk(
            "none-v1", Request(Limits(), INPUTS)
        ).result(60)
