"""The clock, retries, fees, ranges and searches: all that is decided without a node."""

import pytest

from bondwork._chain.endpoint import without_keys
from bondwork._chain.following.log_reader import WIDEST, Width
from bondwork._chain.following.search import Search
from bondwork._chain.node import Block
from bondwork._chain.pace import LOCAL_PACE, ChainClock, Fee, Pace, clock_mismatch, replacement
from bondwork._party import retry


def clock_after(*looks):
    """Each look is a block's number and timestamp, and our own time."""
    clock = ChainClock()
    for number, timestamp, wall in looks:
        clock.observe(Block(number, b"", b"", timestamp, None), wall)
    return clock


@pytest.mark.parametrize(
    ("looks", "now"),
    [
        pytest.param([(5, 1000, 9000)], 9000, id="an idle chain's time goes on"),
        pytest.param([(5, 5000, 1000), (5, 5000, 1010)], 5010, id="a chain that was set ahead"),
        pytest.param([(5, 1000, 9000), (6, 1012, 9003)], 1015, id="our clock is ahead"),
        pytest.param([(5, 5000, 1000), (6, 1001, 1001)], 1002, id="a chain that was set back"),
        pytest.param([(5, 100, 900), (4, 90, 901), (5, 100, 902)], 902, id="a node that lags"),
    ],
)
def test_the_clock(looks, now):
    assert clock_after(*looks).now == now


def test_the_clock_runs_between_looks():
    clock = clock_after((5, 5000, 1000))
    clock.tick(1060)
    assert (clock.now, clock.moved_at) == (5060, 1000)


def test_clocks_that_cannot_both_be_right():
    assert clock_mismatch(1000, 900) is clock_mismatch(1000, 1500) is None
    assert "300 s behind the chain's" in clock_mismatch(1000, 700)
    assert "3600 s old" in clock_mismatch(1000, 4600)


def test_only_an_idle_party_on_a_public_chain_looks_less_often():
    pauses = [Pace().pause(*state) for state in ((True, False), (False, True), (False, False))]
    assert pauses == [0, 3, 60]
    assert LOCAL_PACE.pause(False, False) == Pace(poll=100).pause(False, False) == 0


def test_only_a_quick_poll_slows_while_the_chain_is_quiet():
    assert [LOCAL_PACE.rest(quiet) for quiet in (-5, 1, 2, 1000)] == [0.1, 0.1, 0.2, 0.3]
    assert Pace().rest(1000) == 3


def test_pauses_double_to_a_limit_and_end_with_a_success(advance):
    retries = retry.Retries(first=1, longest=5)
    for count, pause in enumerate([1, 2, 4, 5, 5], start=1):
        assert retries.failed("a") == count
        advance(pause - 0.5)
        assert not retries.ready("a") and retries.ready("b")
        advance(0.5)
        assert retries.ready("a")
    retries.succeeded("a")
    assert "a" not in retries._failures and retries.failed("a") == 1
    advance(1000)
    retries.failed("b")
    assert "a" not in retries._failures and "b" in retries._failures


def test_a_replacement_raises_both_parts_or_is_none():
    assert replacement(Fee(100, 8), Fee(50, 1), 1000) == Fee(126, 11)
    assert replacement(Fee(100, 8), Fee(400, 30), 300) == Fee(300, 30)
    assert replacement(Fee(100, 8), Fee(400, 30), 110) is None


def requests_for(blocks, cap, width):
    requests = 0
    while blocks > 0:
        requests += 1
        if (asked := width.blocks) > cap:
            width.failed(asked)
        else:
            width.answered(asked)
            blocks -= asked
    return requests


@pytest.mark.parametrize("cap", [1, 5, 10, 100, 500, 2000, 10_000])
def test_ranges_close_in_on_a_cap(cap):
    assert requests_for(1000 * cap, cap, Width()) < 1100


def test_ranges_widen_again_after_a_passing_refusal():
    width = Width()
    width.failed(2)
    assert requests_for(100_000, WIDEST, width) < 35


def test_a_search_that_finds_nothing_grows_finer_then_rarer_until_something_changes():
    search, now, widths, rests = Search(), 0, [], []
    for _ in range(6):
        assert search.next_block("a", 6399, now) == 6399
        widths.append(search.widest(6400))
        search.requests = 6400 // widths[-1]
        search.end_pass(now, 10)
        rests.append(search.resume_at - now)
        now = search.resume_at
    assert (widths[:4], rests) == ([6400, 800, 100, 100], [0, 0, 640, 1280, 2560, 5120])
    assert search.next_block("a", 6399, now - 1) is None and search.has_covered("a")
    assert search.next_block("b", 6399, now - 1) == 6399 and not search.has_covered("b")


@pytest.mark.parametrize(
    "url",
    [
        "https://h.example/v2/s3cr3t-key",
        "https://h.example/?k=s3cr3t-key",
        "https://:s3cr3t@h.example",
    ],
)
def test_a_providers_words_lose_the_api_key(url):
    assert "s3cr3t" not in (said := without_keys(f"no credit for {url}", url))
    assert said.startswith("no credit for https://") and "h.example" in said
