"""The four ways in which a metered bundle can end. Run with `pytest examples/test_metered.py`.

Amounts are in wei. `gains()` is what the client, the server and the auditor have won or lost.
"""


def test_matched(bondwork_scripted):
    """The auditor finds the outputs and the bill right. The client pays the bill alone."""
    escrow = bondwork_scripted
    task = escrow.submit_metered(max_wage=1000, max_fee=200)
    escrow.release_metered(task, wage=400, fee=30)
    escrow.verdict(task)

    assert escrow.state(task) == "matched"
    assert escrow.gains() == (-400 - 30, 400, 30)


def test_slashed(bondwork_scripted):
    """An output or the bill is false. The server has no wage, and its deposit pays the audit."""
    escrow = bondwork_scripted
    task = escrow.submit_metered(max_wage=1000, max_fee=200)
    escrow.release_metered(task, wage=400, fee=30, wrong=True)
    escrow.verdict(task)

    assert escrow.state(task) == "slashed"
    assert escrow.gains() == (0, -30, 30)


def test_void(bondwork_scripted):
    """The auditor stays silent. Each side gets its money back."""
    escrow = bondwork_scripted
    task = escrow.submit_metered(max_wage=1000, max_fee=200)
    escrow.release_metered(task, wage=400, fee=30)
    assert escrow.gains() == (-400 - 30, -30, 0)
    escrow.expire(task)

    assert escrow.state(task) == "void"
    assert escrow.gains() == (0, 0, 0)


def test_refunded(bondwork_scripted):
    """The server never releases, so the client gets back both ceilings."""
    escrow = bondwork_scripted
    task = escrow.submit_metered(max_wage=1000, max_fee=200)
    assert escrow.gains() == (-1000 - 200, 0, 0)
    escrow.expire(task)

    assert escrow.state(task) == "refunded"
    assert escrow.gains() == (0, 0, 0)
