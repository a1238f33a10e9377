"""Works of version 3, whose memory starts from images that a stranger may have written."""

import random
import struct
from dataclasses import replace

import pytest

from bondwork import BondworkError
from bondwork._protocol.offers import ProgramTerms, Tariff
from bondwork._protocol.outline import Outline
from bondwork._runners import dask_runner
from bondwork._runners.opening import open_runner
from bondwork._sandbox import execute, sandbox
from bondwork._sandbox.wasi import calls
from bondwork._sandbox.wasm.images import spans_of
from bondwork._work import image
from bondwork._work.blobs import Blob
from bondwork._work.chunks import Request
from bondwork._work.host import Host
from bondwork._work.spec import PAGE, Limits, MissingBlob, Setup, Work
from tests.support.cluster import Cluster
from tests.support.modules import wat

# It adds one to the byte at 16, grows by a page, and writes the bytes 16 to 23 and its former size.
COUNTER = wat(f"""(module
  (import "{calls.MODULE}" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
  (memory 2) (data (i32.const 0) "\\10\\00\\00\\00\\09") (data (i32.const 16) "abcdefgh")
  (func (export "_start")
    (i32.store8 (i32.const 16) (i32.add (i32.load8_u (i32.const 16)) (i32.const 1)))
    (i32.store8 (i32.const 24) (memory.grow (i32.const 1)))
    (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))))""")
TAG = b"bondwork image 1\n"
SOUND = image.encode(3, [(16, b"A"), (18, b"CD"), (3 * PAGE - 1, b"!")])


@pytest.fixture
def work_of(setup_of, blobs):
    def make(*images, **limits):
        setup = setup_of(COUNTER, images=[blobs.put([data]) for data in images])
        return Work(setup, b"", Limits(**limits))

    return make


def test_images_apply_in_order_and_no_item_sees_another(work_of, blobs):
    work = work_of(SOUND, image.encode(4, [(19, b"xy")]))
    outputs = execute.run_chunk(work.program, Request(work.limits, [b"", b""]), Host(blobs)).outputs
    assert outputs == 2 * [b"bondwork output 1\nok\nBbCxyfgh\4"]
    assert execute.execute(work_of(), blobs).data == b"bbcdefgh\2"


def test_the_format_its_digest_and_its_fuel_never_change(work_of, blobs):
    work = work_of(SOUND)
    table = struct.pack(">8I", 3, 3, 16, 1, 18, 2, 3 * PAGE - 1, 1)
    assert TAG + table + b"ACD!" == SOUND
    assert work.encode().startswith(b"bondwork work 3\n") and Work.decode(work.encode()) == work
    named = Work(Setup(Blob.of(b"module"), images=(Blob.of(SOUND),)), b"")
    assert named.digest().hex().startswith("549fe04fbdcbbfd736d9e3da935ecd60")
    plain, used = (execute.run(each, blobs=blobs).fuel for each in (work_of(), work))
    assert used - plain == len(SOUND) + 3 * 200 + 3 * 1000
    assert execute.execute(work_of(SOUND, fuel=used), blobs).status == "ok"
    assert execute.execute(work_of(SOUND, fuel=used - 1), blobs).status == "out-of-fuel"


@pytest.mark.parametrize(
    ("images", "reason"),
    [
        ([b""], "not a Bondwork image"),
        ([SOUND.replace(b"image 1", b"image 2")], "not a Bondwork image"),
        ([TAG + struct.pack(">2I", 2, 2**32 - 1)], "list of runs is cut short"),
        ([SOUND[:-1]], "data is cut short"),
        ([SOUND + b"?"], "belongs to no run"),
        ([image.encode(2, [(2 * PAGE - 1, b"ab")])], "outside memory"),
        ([image.encode(2, [(9, b"ab"), (10, b"c")])], "out of order"),
        ([image.encode(2, [(9, b"")])], "empty"),
        ([image.encode(1, [])], "smaller"),
        ([SOUND, image.encode(2, [])], "smaller"),
    ],
)
def test_an_invalid_image_is_a_result(work_of, blobs, images, reason):
    run = execute.run(work_of(*images), blobs=blobs)
    assert run.output.status == "invalid-module" and reason in run.detail


def test_an_image_has_few_enough_runs_to_be_applied_quickly(work_of, blobs):
    for runs, status in (2**18, "ok"), (2**18 + 1, "invalid-module"):
        made = image.encode(9, [(PAGE + n, b"x") for n in range(runs)])
        assert execute.execute(work_of(made), blobs).status == status
        assert image.is_within_limits(made) is (status == "ok")


@pytest.mark.slow
def test_a_dask_worker_is_sent_the_images(work_of, blobs, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_runner, "CONNECT_SECONDS", 60)
    work = work_of(SOUND, image.encode(4, [(19, b"xy")]))
    with (
        Cluster(tmp_path, workers=1) as cluster,
        open_runner(None, cluster.address, blobs) as runner,
    ):
        outputs = (
            runner.submit_chunk(work.program, Request(work.limits, [b"", b""])).result(60).outputs
        )
    assert outputs == 2 * [b"bondwork output 1\nok\nBbCxyfgh\4"]


def test_a_limit_gives_one_result_whether_or_not_the_start_was_kept(work_of, blobs):
    fresh = image.encode(5, [(16, b"fresh")])
    cases = {
        "out-of-fuel": [{"fuel": 9, "memory": 4 * PAGE}, {"fuel": 999}],
        "out-of-memory": [{"fuel": 999, "memory": 4 * PAGE}, {"memory": 4 * PAGE}],
        "ok": [{"memory": 5 * PAGE}],
    }
    for status, each in 2 * [*cases.items()]:
        for limits in each:
            assert execute.execute(work_of(fresh, **limits), blobs).status == status
    assert execute.execute(work_of(image.encode(2**32 - 1, [])), blobs).status == "out-of-memory"


def test_a_missing_or_damaged_image_is_no_result(work_of, blobs):
    work = work_of(image.encode(2, [(16, b"lost")]))
    path = blobs.find(work.program.images[0])
    path.write_bytes(path.read_bytes().replace(b"lost", b"last"))
    for _ in range(2):
        with pytest.raises(MissingBlob):
            execute.execute(work, blobs)


def test_a_worker_and_a_memory_that_moves_agree_on_damaged_and_scattered_images(work_of, blobs):
    draw = random.Random(3)
    works = [work_of(image.encode(900, [(n * 3 * PAGE + 17, b"x") for n in range(300)]))]
    for _ in range(40):
        damaged = bytearray(SOUND)
        damaged[draw.randrange(len(TAG), len(SOUND))] = draw.choice([0, 1, 4, 17, 255])
        works.append(work_of(bytes(damaged)))
    expected = [execute.run(work, blobs=blobs) for work in works]
    assert {run.output.status for run in expected} == {"ok", "invalid-module", "out-of-memory"}

    def in_compact_memory():
        box = sandbox.Sandbox(2, compact=True)
        return [box.run(work.program, [b""], work.limits, Host(blobs))[0] for work in works]

    assert sandbox.on_thread(in_compact_memory) == expected
    with open_runner(1, None, blobs) as runner:
        futures = [runner.submit(work) for work in works]
        assert [future.result() for future in futures] == [run.output for run in expected]


def test_a_saved_run_goes_on_where_it_ended(work_of, blobs):
    saved = execute.save_image(work_of(), blobs, range(0), {23: b"!"})
    assert not saved.has_drawn and not saved.holds_more and len(saved.image) < 100
    assert execute.execute(work_of(saved.image), blobs).data == b"cbcdefg!\3"


def test_a_difference_turns_one_memory_into_the_other():
    draw = random.Random(1)
    for _ in range(20):
        before = draw.randbytes(PAGE) + bytes(PAGE)
        after = bytearray(before + bytes(draw.randrange(3) * PAGE))
        rebuilt = after.copy()
        for _ in range(draw.randrange(40)):
            size = draw.choice([1, 31, 33, 5000])
            at = draw.choice([0, PAGE - 1, len(after) - size, draw.randrange(len(after) - size)])
            after[at : at + size] = draw.randbytes(size)
        made = image.Image.decode(image.difference(memoryview(before), memoryview(after)))
        for address, data in made.changes():
            rebuilt[address : address + len(data)] = data
        assert rebuilt == after and made.pages * PAGE == len(after)


def test_a_few_spans_cover_every_page():
    assert spans_of([]) == []
    assert spans_of([7, 1, 2]) == [range(PAGE, 3 * PAGE), range(7 * PAGE, 8 * PAGE)]
    pages = [n * n for n in range(100)]
    spans = spans_of(pages)
    assert len(spans) == 8 and all(any(n * PAGE in span for span in spans) for n in pages)


def test_images_are_bounded_and_a_party_must_list_their_version(work_of):
    work = work_of(SOUND)
    with pytest.raises(BondworkError, match="4 images at most"):
        replace(work.program, images=5 * work.program.images)
    with pytest.raises(BondworkError, match="an image has 268,435,457 bytes"):
        replace(work.program, images=[Blob(bytes(32), 2**28 + 1)])
    older, newer = (Tariff(1, 1, programs=ProgramTerms(2**30, 2**30, *n)) for n in ([], [3]))
    assert "needs a newer Bondwork" in older.refusal(Outline.of(work), "server", 10**9)
    assert newer.refusal(Outline.of(work), "server", 10**9) is None
