"""Run with `pytest examples/test_slash.py`. The fixtures come with the package."""


def test_a_wrong_result_loses_the_deposit(bondwork_escrow, bondwork_cheater):
    with bondwork_escrow.client(bondwork_cheater, challenge=1) as client:
        result = client.submit("primes-v1", "0 100").result()

    assert result.receipt.outcome == "slashed"
    assert result.output == b"25\n"  # The auditor's.
    assert result.receipt.slashed == result.receipt.deposit > 0
    assert bondwork_escrow.balance(bondwork_cheater.address) == 10**18 - result.receipt.slashed
