"""A history of twelve tasks in which every state occurs, with figures that are easy to check."""

from tests.support.raw_escrow import HOUR, RIGHT, WRONG

UNIT = 10**18 + 1
"""Odd and above 2^53, so that no float holds it."""
EVEN_ODDS = (UNIT, UNIT, 2 * UNIT)
"""With a wage and a deposit of one unit, a lot of two such tasks draws exactly one."""
NO_ODDS = (1, UNIT, 2 * UNIT)
"""Drawn less than once in 10^18 times."""


def play(stage):
    client, server, _ = stage.parties
    stage.fund(client, 100 * UNIT)
    stage.fund(server, 50 * UNIT)

    def released(prices, deposit=UNIT, window=HOUR):
        return stage.release(stage.submit(prices, window), [UNIT] * len(prices), [deposit])

    # 1 and 2: one is paid and one matches.
    stage.verdict(*stage.reveal(released([EVEN_ODDS] * 2)), RIGHT)
    # 3 and 4: both are challenged and slashed, and their one deposit is taken once.
    for opened in stage.reveal(released([NO_ODDS] * 2, 7 * UNIT), challenges=0b11):
        stage.verdict(opened, WRONG)
    # 5 and 6: one is paid and one is void. 7 misses its reveal and lapses. 8 is left overdue.
    (drawn,) = stage.reveal(released([EVEN_ODDS] * 2))
    unrevealed = released([EVEN_ODDS])
    stage.submit([NO_ODDS])
    stage.wait(2 * HOUR)
    stage.expire_audit(drawn)
    (opened,) = stage.expire_release(unrevealed)
    stage.wait(2 * HOUR)
    stage.expire_audit(opened)
    # 9 is refunded, 10 and 11 wait two days for their reveal, and 12 half an hour for its verdict.
    stage.refund(stage.submit([NO_ODDS]))
    released([NO_ODDS] * 2, 3 * UNIT, window=48 * HOUR)
    stage.reveal(released([NO_ODDS], window=HOUR // 2), challenges=1)
    stage.call(server, "withdraw", 10 * UNIT, server)
