"""How `shared` fills lots and sizes deposits."""

from allocator import Shared
from tests.policies.escrow_rules import check, ids, regular

FUND = 768_000
ROOMY = 32 * FUND


def lots(queue, fund=FUND, locked=0, computing=()):
    releases = Shared().choose(queue, fund=fund, locked=locked, computing=computing)
    check(releases, queue, fund - locked)
    return [lot for release in releases for lot in release]


def of_many_clients(count):
    return [regular(1, start=number, client=number)[0] for number in range(count)]


def test_one_lot_with_no_work_in_sight_gets_the_whole_fund():
    (lot,) = lots(regular(5))
    assert (len(lot.tasks), lot.deposit) == (5, FUND)


def test_work_in_sight_is_left_a_part_of_the_fund():
    (lot,) = lots(regular(1), computing=regular(5, start=1))
    assert lot.deposit == FUND // 2


def test_rounding_at_the_size_of_wei_leaves_no_half_idle():
    for size in range(10**16, 10**16 + 200):
        queue = regular(1, size=size) + regular(1, start=1, client="b", size=size)
        assert len(lots(queue, fund=FUND * size + 1)) == 2


def test_a_backlog_fills_each_lot_until_its_chances_reach_one():
    full = lots(regular(100))
    assert [lot.deposit for lot in full] == [FUND // 2] * 2
    for lot in full:
        chance = 32_000 / (lot.wages[0] + lot.deposit)
        assert len(lot.tasks) * chance <= 1 < (len(lot.tasks) + 1) * chance


def test_deposits_follow_the_square_root_of_what_a_lot_holds():
    nine, four = lots(regular(9) + regular(4, start=9, client="b"), fund=ROOMY)
    assert abs(nine.deposit - ROOMY * 3 // 5) <= 1
    assert nine.deposit + four.deposit == ROOMY


def test_the_more_lots_wait_the_finer_a_roomy_fund_is_cut():
    for count in (2, 10, 60):
        found = lots(of_many_clients(count), fund=ROOMY)
        assert len(found) == count
        assert max(abs(lot.deposit - ROOMY / count) for lot in found) < 100


def test_a_lone_task_waits_for_a_larger_deposit_only_while_the_load_is_light():
    state = {"fund": ROOMY, "locked": ROOMY * 3 // 4}
    assert lots(regular(1), **state, computing=regular(10, start=1)) == []
    assert len(lots(regular(1), **state, computing=regular(200, start=1))) == 1


def test_each_task_keeps_its_own_max_lot():
    queue = regular(2) + regular(1, start=2, max_lot=1) + regular(4, start=3, max_lot=3)
    members = [[task.id for task in lot.tasks] for lot in lots(queue, fund=ROOMY)]
    assert members == [[0, 1], [2], [3, 4, 5], [6]]


def test_small_tasks_do_not_share_a_tight_deposit_with_a_large_one():
    queue = regular(1) + regular(1, start=1, size=3) + regular(2, start=2)
    assert [task.id for task in lots(queue)[0].tasks] == [0, 2, 3]


def test_a_stream_of_cheap_tasks_cannot_starve_one_that_needs_the_whole_fund():
    queue = regular(1, size=8) + regular(50, start=1)
    assert lots(queue, locked=1) == []
    assert 0 in ids(Shared().choose(queue, fund=FUND, locked=0, computing=regular(9, start=60)))
