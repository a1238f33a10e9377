"""The decisions of a bundle's audit, with no chain."""

import math
import random
from dataclasses import replace

import pytest

from bondwork._auditor.bundle_audit import BundleAudit
from bondwork._auditor.presence import Presence
from bondwork._protocol import bundles, structs
from bondwork._protocol.messages import Needs, Page, ProvenInput
from bondwork._protocol.outline import Outline
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import OK, Output
from tests.support.threaded_parties import Bundled

TASK, WINDOW = bytes(32), 3600
OUTPUTS = [Output(OK, b"%d" % n).encode() for n in range(200)]
HASHES = bundles.output_hashes(OUTPUTS)
ROOT = bundles.outputs_root(HASHES)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    return Bundled(BlobFolder(tmp_path_factory.mktemp("files")), count=200, sample=10)


def opened(bundle, hashes=HASHES):
    commitment = structs.commitment(TASK, bundles.outputs_root(hashes))
    on_chain = structs.Audit(TASK, TASK, commitment, 1, 1, True)
    return BundleAudit(on_chain, Outline.of(bundle.work), bundle.work.items)


def sampled(bundle, hashes=HASHES, secret=b"secret"):
    """With the sample run, on inputs whose true outputs are `OUTPUTS`."""
    audit = opened(bundle, hashes).with_listing(hashes, secret)
    audit, _ = audit.with_inputs(bundle.proven(audit.sample))
    return audit.with_results({n: audit.listing.is_right(n, OUTPUTS[n], 0) for n in audit.sample})


def test_a_match_waits_for_the_clients_word_or_for_all_outputs(bundle):
    audit = sampled(bundle)
    assert audit.verdict is None and audit.with_word(True).verdict == ROOT
    assert (audit.needs(0.24), audit.needs(0.25)) == (Needs(), Needs(outputs_from=0))
    assert audit.with_word(False).needs(0) == Needs(outputs_from=0)

    audit, taken = audit.with_outputs(Page(0, bundles.pack(OUTPUTS[:150])))
    assert (len(taken), audit.verdict, audit.needs(0.5)) == (150, None, Needs(outputs_from=150))
    assert audit.with_outputs(Page(0, bundles.pack(OUTPUTS[:150]))) == (audit, [])
    assert audit.with_outputs(Page(150, bundles.pack(OUTPUTS[150:])))[0].verdict == ROOT


@pytest.mark.parametrize(
    "misbehave",
    [lambda audit: audit.with_silence(0.75), lambda audit: audit.with_listing(HASHES[::-1], b"")],
)
def test_a_fault_is_a_mismatch_even_if_the_server_committed_to_its_report(bundle, misbehave):
    audit = opened(bundle)
    foreseen = structs.commitment(TASK, misbehave(audit).verdict)
    ended = misbehave(replace(audit, on_chain=audit.on_chain._replace(commitment=foreseen)))
    assert ended.verdict in ended.report.verdicts()
    assert structs.commitment(TASK, ended.verdict) != foreseen


def test_a_client_cannot_take_back_that_it_has_the_outputs(bundle):
    audit = opened(bundle).with_word(True).with_listing(HASHES, b"").with_word(False)
    audit, _ = audit.with_inputs(bundle.proven(audit.sample))
    assert audit.needs(0.74) == Needs() and audit.with_silence(0.75) == audit


def test_only_proven_inputs_of_the_sample_are_taken(bundle):
    audit = opened(bundle).with_listing(HASHES, b"")
    first, second = bundle.proven(audit.sample[:2])
    outside = bundle.proven([min(set(range(200)) - set(audit.sample))])
    forged = [ProvenInput(first.index, second.data, p.proof) for p in (first, second)]
    assert audit.with_inputs([*forged, *outside]) == (audit, {})
    assert audit.with_inputs([*forged, first])[1] == {first.index: first.data}


def test_committed_hashes_are_final_and_must_be_one_for_each_item(bundle):
    audit = opened(bundle).with_listing(HASHES, b"one")
    assert audit.with_listing(bytes(len(HASHES)), b"two") == audit
    assert "committed" in opened(bundle, HASHES[32:]).with_listing(HASHES[32:], b"").fault


@pytest.mark.parametrize("last", [b"no output", Output(OK, bytes(2000)).encode()])
def test_outputs_that_a_client_could_not_use_are_a_mismatch(bundle, last):
    outputs = [*OUTPUTS[:-1], last]
    audit = sampled(bundle, bundles.output_hashes(outputs))
    assert 199 not in audit.sample and audit.fault is None
    audit, _ = audit.with_outputs(Page(0, bundles.pack(outputs)))
    assert "no output" in audit.fault and audit.verdict == audit.report.digest()


@pytest.mark.parametrize("faked", [2, 10, 40])
def test_faked_items_are_caught_as_often_as_promised(bundle, faked):
    chance, trials, caught = random.Random(faked), 500, 0
    for _ in range(trials):
        wrong = set(chance.sample(range(200), faked))
        hashes = bundles.output_hashes(b"" if n in wrong else OUTPUTS[n] for n in range(200))
        audit = sampled(bundle, hashes, chance.randbytes(32))
        assert set(audit.wrong) == wrong.intersection(audit.sample)
        caught += audit.fault is not None
    exact = 1 - math.comb(200 - faked, 10) / math.comb(200, 10)
    assert exact >= 1 - (1 - faked / 200) ** 10
    assert caught / trials == pytest.approx(exact, abs=4 * math.sqrt(exact * (1 - exact) / trials))


def turn(presence, start, end, is_sound=True):
    for now in range(start + 1, end + 1):
        presence.turn(now, is_sound)


def test_silence_counts_after_a_whole_watch_with_a_short_gap():
    presence = Presence(0, patience=5)
    watch = presence.watch(0)
    turn(presence, 0, 2000)
    turn(presence, 2100, 2700)
    assert presence.confirms_silence(watch, WINDOW)


@pytest.mark.parametrize("trouble", ["gap", "failure", "restart"])
def test_after_a_long_absence_the_server_gets_half_a_window_more(trouble):
    presence = Presence(0, patience=5)
    watch = presence.watch(1000, missed=True) if trouble == "restart" else presence.watch(0)
    if trouble != "gap":
        turn(presence, 0, 1000, is_sound=trouble == "restart")
    turn(presence, 1000, 2700)
    assert not presence.confirms_silence(watch, WINDOW)
    turn(presence, 2700, 2801)
    assert presence.confirms_silence(watch, WINDOW)


def test_when_the_chains_clock_leaps_a_server_that_answers_may_finish():
    presence = Presence(0, patience=5)
    watch = presence.watch(0)
    turn(presence, 0, 100)
    watch.ask(100)
    turn(presence, 100, 104)
    assert not presence.confirms_silence(watch, WINDOW)
    watch.heard_at = 104
    turn(presence, 104, 108)
    assert not presence.confirms_silence(watch, WINDOW)
    turn(presence, 108, 109)
    assert presence.confirms_silence(watch, WINDOW)

    # Trickling buys no time that the server has already had.
    turn(presence, 109, 1000)
    watch.heard_at = 1000
    assert presence.confirms_silence(watch, WINDOW)


def test_the_first_wrong_result_is_a_fault(bundle):
    audit = opened(bundle).with_listing(HASHES, b"").with_word(True)
    first, second = audit.sample[-2:]
    right = {first: True}
    assert audit.with_results(right) == audit and audit.verdict is None
    audit = audit.with_results(right | {second: False})
    assert audit.wrong == (second,) and audit.verdict == audit.report.digest()
