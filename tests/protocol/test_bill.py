"""These tests pin a bill's format and formulas, and try it with a stranger's bytes."""

import hmac
from dataclasses import replace
from hashlib import sha256

import pytest

from bondwork._base.errors import BondworkError
from bondwork._protocol import bundles, messages, structs
from bondwork._protocol.encoding import Malformed
from bondwork._protocol.meter import Meter, Prices
from bondwork._protocol.metering import ceilings
from bondwork._protocol.metering.bill import Bill, Line, checked, lines_of, salt_for
from bondwork._protocol.metering.listing import FalseListing, Listing
from bondwork._protocol.outline import Outline
from bondwork._work.chunks import Ran
from bondwork._work.spec import Output
from tests.protocol.metered import LIMITS, MOST_OUTPUT, SALT, TASK, bill, bundle, line, output, work

FUELS = {0: 1_000_001, 2: 0, 3: 10**8, 7: 2_500_000}
BILL = bill(work(), FUELS)


def judged(data, outline=None, wage=BILL.wage, fee=BILL.fee):
    """The server has committed to `data`, whatever it is."""
    commitment = structs.commitment(TASK, sha256(b"bondwork bill 1\n" + data).digest())
    return checked(outline or work(), data, TASK, commitment, wage, fee)


def encoded(*lines):
    parts = (i.to_bytes(4) + fuel.to_bytes(8) + size.to_bytes(4) + h for i, fuel, size, h in lines)
    return SALT + b"".join(parts)


def test_the_hashes_are_pinned():
    numbers = (1000, 7, 30, 50_000, 3000, 21, 90, 150_000, 8 * 10**8, 8512, 8 * 10**8)
    meter = b"\1" + b"".join(number.to_bytes(16) for number in numbers)
    plain = bundle().with_meter(None).digest()
    assert bundle().digest() == sha256(b"bondwork metered 1\n" + plain + meter).digest()
    assert BILL.encode() == encoded(*BILL.lines)
    assert salt_for(b"key", TASK) == hmac.digest(b"key", b"bondwork salt 1\n" + TASK, sha256)
    report = bundles.Report("ab", (1, 2), "item 2 is wrong", (2,)).without_details()
    assert [digest.hex()[:24] for digest in (bundle().digest(), BILL.root, report.digest())] == [
        "a92f200851c82c74b2a87759",
        "01d69e188c29a3eaaa0ed8ea",
        "b3dfedd49150f1dcf676c92c",
    ]


def test_the_amounts_are_pinned():
    # The bill carries 112 + 4 * (22 + 52) = 408 bytes, and has one even draw.
    assert BILL.wage == 1000 + 4 * 30 + 725 + 20
    assert (BILL.even_draws, BILL.fee) == (1, 5109)
    # The ceilings carry 112 + 8512 + 8 * 52 = 9040 bytes, and sample 2 + 2 items' limits.
    assert ceilings.amounts(work()) == (3000, 3000 + 270 + 8400 + 1294, 1000 + 240 + 5600 + 432)
    assert ceilings.amounts(work(most_sample_fuel=10**8)).audit_cost == 3000 + 270 + 2100 + 1294
    free = Prices(0, 0)
    assert ceilings.amounts(work(server=free, auditor=free)) == (1, 1, 1)


def test_a_meter_travels_with_its_bundle():
    works = {TASK: bundle(), SALT: bundle().with_meter(None)}
    assert messages.decode_works(messages.encode_works(works)) == works


@pytest.mark.parametrize(
    "spoil", [lambda m: m[:-1], lambda m: m + b"\0", lambda m: b"\2" + m[1:], lambda m: m[:1] * 177]
)
def test_a_malformed_meter_is_refused(spoil, monkeypatch):
    spoiled = spoil(bundle().items.meter.encode())
    monkeypatch.setattr(Meter, "encode", lambda _: spoiled)
    with pytest.raises(Malformed, match="meter"):
        messages.decode_works(messages.encode_works({TASK: bundle()}))


def test_a_meter_has_no_negative_price():
    with pytest.raises(BondworkError, match="from 0 to"):
        bundle(server=Prices(-1, 0))


def test_a_true_bill_is_read_back():
    found = judged(BILL.encode())
    assert (found.lines, found.indices, found.root) == (BILL.lines, [0, 2, 3, 7], BILL.root)


TRAPPED = sha256(Output("trap").encode()).digest()


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (b"", "malformed"),
        (SALT, "malformed"),
        (BILL.encode()[:-1], "malformed"),
        (BILL.encode() + b"\0", "malformed"),
        (encoded(*(line(index, 1) for index in range(9))), "malformed"),
        (encoded(line(1, 1), line(1, 1)), "in order"),
        (encoded(line(2, 1), line(1, 1)), "in order"),
        (encoded(line(8, 1)), "in order"),
        (encoded(line(0, LIMITS.fuel + 1)), "past its limits"),
        (encoded(line(0, 1, MOST_OUTPUT + 1)), "past its limits"),
        (encoded(Line(0, LIMITS.fuel - 1, 23, TRAPPED)), "not billed at its limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else len(value),
)
def test_a_bill_that_no_run_could_give_is_false(data, fault):
    with pytest.raises(FalseListing, match=fault):
        judged(data)


@pytest.mark.parametrize(
    ("ceiling", "used"),
    [("most_fuel", 103_500_001), ("most_size", 88), ("most_sample_fuel", 103_500_001)],
)
def test_a_bill_may_reach_a_ceiling_and_not_pass_it(ceiling, used):
    assert judged(BILL.encode(), work(**{ceiling: used})).lines == BILL.lines
    with pytest.raises(FalseListing, match="ceilings"):
        judged(BILL.encode(), work(**{ceiling: used - 1}))


@pytest.mark.parametrize(("more_wage", "more_fee"), [(1, 0), (-1, 0), (0, 1), (0, -1)])
def test_the_amounts_on_the_chain_must_be_exact(more_wage, more_fee):
    with pytest.raises(FalseListing, match="does not follow"):
        judged(BILL.encode(), wage=BILL.wage + more_wage, fee=BILL.fee + more_fee)


def test_a_bill_is_bound_to_its_salt_and_its_task():
    commitment = structs.commitment(TASK, BILL.root)
    for data, task in ((bytes(32) + BILL.encode()[32:], TASK), (BILL.encode(), bytes(32))):
        with pytest.raises(FalseListing, match="committed"):
            checked(work(), data, task, commitment, BILL.wage, BILL.fee)


def test_a_run_must_give_the_same_output_and_the_same_fuel():
    ran = Ran([output(0), output(2), output(4), output(7)], [1_000_001, 1, 10**8, 2_500_000])
    assert BILL.declared([7, 2]) == [2_500_000, 0]
    assert BILL.wrong([0, 2, 3, 7], ran) == [2, 3]
    assert lines_of([0, 2], Ran([output(0)], [1_000_001])) == BILL.lines[:1]


def test_pages_count_positions_and_are_checked():
    assert BILL.read_page(2, bundles.pack([output(3), output(7)])) == [output(3), output(7)]
    padded = Bill(work(), SALT, [line(0, 1, size=100)])
    junk = Bill(work(), SALT, lines_of([0], Ran([b"junk"], [1])))
    for listing, first, outputs, fault in (
        (BILL, 2, [output(2)], "its hashes"),
        (BILL, 3, [output(7), b""], "malformed"),
        (BILL, 5, [], "malformed"),
        (padded, 0, [output(0)], "sizes"),
        (junk, 0, [b"junk"], "no output"),
    ):
        with pytest.raises(FalseListing, match=fault):
            listing.read_page(first, bundles.pack(outputs))


def test_an_unmetered_bundle_lists_the_hashes_of_all_its_outputs():
    outline = Outline.of(bundle(8, 3).with_meter(None))
    hashes = bundles.output_hashes(map(output, range(8)))

    def read(data):
        commitment = structs.commitment(TASK, bundles.outputs_root(data))
        return checked(outline, data, TASK, commitment, 0, 0)

    listing = read(hashes)
    assert (type(listing), listing.encode(), listing.declared([1])) == (Listing, hashes, None)
    assert listing.wrong([1, 2], Ran([output(1), output(1)], [5, 5])) == [2]
    # An auditor that upgrades during an audit must not give a second sample.
    assert listing.sample(b"secret", TASK) == (0, 5, 6)
    for data in (hashes[:-32], hashes + b"\0"):
        with pytest.raises(FalseListing, match="committed"):
            read(data)


def test_only_a_report_of_a_fault_loses_its_details():
    report = bundles.Report("ab", (1, 2))
    assert report.without_details() == report
    one, other = (replace(report, fault=f"item {n}", wrong=(n,)) for n in (1, 2))
    assert one.without_details() == other.without_details()
