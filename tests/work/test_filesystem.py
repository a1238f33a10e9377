"""The file system that a work of version 2 sees."""

import os
import random
import sys
from collections import Counter
from contextlib import suppress

import pytest

from bondwork._sandbox.wasi import errors
from bondwork._sandbox.wasi.calls import Stop
from bondwork._sandbox.wasi.errors import Refused
from bondwork._sandbox.wasi.given_files import Contents
from bondwork._work import spec
from bondwork._work.spec import Limits
from tests.work.calls import CREATE, EXCLUSIVE, ONLY_FOLDER, ROOT, TRUNCATE, Calls
from tests.work.file_model import Model

GIVEN = {"a/a": b"first", "a/b/c": b"x" * 30_000, "b": b"second", "c": None}
QUOTA = 65_536


@pytest.fixture
def start(setup_of, blobs):
    with Contents(blobs) as contents:

        def start(files=GIVEN, input=b"", limits=Limits(fuel=10**12), **more):  # noqa: B008
            return Calls(setup_of(b"module", files, **more), contents, input, limits)

        yield start


def outcome(action, *arguments):
    try:
        return "done", action(*arguments)
    except Refused as refusal:
        return "refused", refusal.errno


def errno_of(action, *arguments):
    with pytest.raises(Refused) as refusal:
        action(*arguments)
    return refusal.value.errno


def steps(draw, model):
    def path():
        if draw.random() < 0.5:
            return draw.choice([*filter(None, model.paths), "a"])
        return "/".join(draw.choices(["a", "b", "c", "tmp"], k=draw.choice([1, 1, 2, 2, 3])))

    fd, size = draw.choice([*model.open_files, 99]), draw.choice([0, 1, 7, 900, 20_000])
    offset = draw.choice([None, None, 0, 3, 15_000])
    how = draw.choice([0, CREATE, CREATE, CREATE | EXCLUSIVE, CREATE | TRUNCATE, TRUNCATE])
    return [
        *[("open", path(), how, draw.random() < 0.3), ("put", fd, draw.randbytes(size), offset)]
        * 2,
        *[("close", fd), ("get", fd, size, offset), ("resize", fd, size)],
        ("seek", fd, draw.choice([-4, 0, 5, 9000]), draw.randrange(3)),
        *[(name, path()) for name in ("make_folder", "remove_folder", "remove_file")],
        *[("link", path(), path()), ("rename", path(), path())],
        *[("size_and_names", path()), ("names", draw.choice(["", path()]))],
    ]


def actions(calls):
    return {
        "open": lambda path, how, append: calls.open(path, how, append=append),
        "close": lambda fd: calls("fd_close", fd),
        "get": calls.get,
        "put": calls.put,
        "seek": calls.seek,
        "resize": lambda fd, size: calls("fd_filestat_set_size", fd, size),
        "make_folder": lambda path: calls("path_create_directory", ROOT, path),
        "remove_folder": lambda path: calls("path_remove_directory", ROOT, path),
        "remove_file": lambda path: calls("path_unlink_file", ROOT, path),
        "link": lambda old, new: calls("path_link", ROOT, 0, old, ROOT, new),
        "rename": lambda old, new: calls("path_rename", ROOT, old, ROOT, new),
        "size_and_names": lambda path: calls.status(path)[3:1:-1],
        "names": lambda path: calls.names(path or "."),
    }


@pytest.mark.parametrize("runs", [100, pytest.param(5000, marks=pytest.mark.deep)])
def test_it_agrees_with_a_plain_model(setup_of, blobs, runs):
    setup, seen = setup_of(b"module", GIVEN), Counter()
    for seed in range(runs):
        draw, model = random.Random(seed), Model(GIVEN, QUOTA)
        with Contents(blobs) as contents:
            calls = Calls(setup, contents, limits=Limits(memory=QUOTA, output=spec.MAX_OUTPUT))
            real = actions(calls)
            for _ in range(draw.choice([5, 50, 300])):
                name, *arguments = draw.choice(steps(draw, model))
                expected = outcome(getattr(model, name), *arguments)
                assert outcome(real[name], *arguments) == expected, (seed, name)
                assert calls.system._files.free == model.free(), (seed, name)
                seen[name if expected[0] == "done" else expected[1]] += 1
            assert calls.system.output_files() == model.output_files(), seed
    assert min(seen[each] for each in (*real, errors.NOSPC, errors.NOTEMPTY, errors.PERM)) > 5


def on_host(root):
    def at(path):
        return f"{root}/{path}"

    def opening(path, flags):
        os.close(os.open(at(path), flags))

    return {
        "create": lambda path, _: opening(path, os.O_CREAT | os.O_RDWR),
        "open": lambda path, _: opening(path, os.O_RDONLY),
        "mkdir": lambda path, _: os.mkdir(at(path)),  # noqa: PTH102
        "rmdir": lambda path, _: os.rmdir(at(path)),  # noqa: PTH106
        "unlink": lambda path, _: os.unlink(at(path)),  # noqa: PTH108
        "symlink": lambda path, other: os.symlink(other, at(path)),  # noqa: PTH211
        "rename": lambda path, other: os.rename(at(path), at(other)),  # noqa: PTH104
        "list": lambda path, _: sorted(os.listdir(at(path))),  # noqa: PTH208
    }


def in_sandbox(calls):
    return {
        "create": lambda path, _: calls("fd_close", calls.open(path, CREATE)),
        "open": lambda path, _: calls("fd_close", calls.open(path, rights=2)),
        "mkdir": lambda path, _: calls("path_create_directory", ROOT, path),
        "rmdir": lambda path, _: calls("path_remove_directory", ROOT, path),
        "unlink": lambda path, _: calls("path_unlink_file", ROOT, path),
        "symlink": lambda path, other: calls("path_symlink", other, ROOT, path),
        "rename": lambda path, other: calls("path_rename", ROOT, path, ROOT, other),
        "list": lambda path, _: sorted(calls.names(path)),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="systems differ over trailing slashes")
def test_links_dots_and_slashes_work_as_on_linux(start, tmp_path):
    done = Counter()
    for seed in range(40):
        draw, root = random.Random(seed), tmp_path / f"{seed}/1/2/3/4/5/6/root"
        (root / "tmp").mkdir(parents=True)
        ours, theirs = in_sandbox(start({})), on_host(root)
        for _ in range(300):
            name = draw.choice([*ours, "mkdir"])
            names = ["a", "b", "c", "tmp"] * 3 + [".", ".."]
            paths = [
                "/".join(draw.choices(names, k=draw.choice([1, 1, 2, 3])))
                + draw.choice(["", "", "", "/"])
                for _ in range(2)
            ]
            found = outcome(ours[name], *paths)
            if found == ("refused", errors.NOTCAPABLE):  # Linux would leave the root.
                continue
            expected = None
            with suppress(OSError):
                expected = "done", theirs[name](*paths)
            assert (found if found[0] == "done" else None) == expected, (seed, name, paths)
            done[name] += expected is not None
    assert min(done.values()) > 30


@pytest.mark.parametrize("path", ["..", "../x", "a/../../x", "/etc/passwd", "up/x", "a/far"])
def test_no_path_leads_out(start, path):
    calls = start()
    calls("path_symlink", "..", ROOT, "up")
    calls("path_symlink", "../../x", ROOT, "a/far")
    assert errno_of(calls.open, path, CREATE) == errors.NOTCAPABLE
    assert errno_of(calls, "path_symlink", "/etc", ROOT, "etc") == errors.NOTCAPABLE
    assert calls.system.output_files() == {}


@pytest.mark.parametrize(
    ("name", "errno"),
    [
        *((name, errors.ILSEQ) for name in ("..\\x", "a\nb", "\x1b[2J", "\x9b", "\udcff")),
        ("a\0", errors.INVAL),
        ("é" * 128, errors.NAMETOOLONG),
        ("./" * 512 + "x", errors.NAMETOOLONG),
    ],
)
def test_a_name_that_an_output_may_not_have_cannot_be_made(start, name, errno):
    calls = start()
    assert errno_of(calls.open, name, CREATE) == errno
    assert errno_of(calls, "path_rename", ROOT, "b", ROOT, name) == errno


def test_order_inodes_and_times_follow_from_the_work_alone(start):
    for given in GIVEN, dict(reversed(GIVEN.items())):
        calls = start(given, b"input", input_as="a/in")
        calls("clock_time_get", 0, 0, 0)
        calls.save("0", b"new")
        assert calls.names(".") == ["a", "b", "c", "tmp", "0"]
        year_2000 = 946_684_800 * 10**9
        assert calls.status("a/in") == (7, 4, 1, 5, year_2000)
        assert calls.status("0") == (11, 4, 1, 3, year_2000 + 10**6)


def test_a_listing_misses_nothing_while_its_entries_are_removed(start):
    calls = start({f"d/{n}": b"" for n in range(50)})
    fd, after = calls.open("d", ONLY_FOLDER, rights=0), 2
    while page := list(calls.page(fd, after, 100)):
        for after, name in page:  # noqa: B007
            calls("path_unlink_file", fd, name)
    calls("path_remove_directory", ROOT, "d")
    assert errno_of(lambda: calls.open("x", CREATE, at=fd)) == errors.NOENT


def test_the_input_can_be_a_file_in_place_of_stdin(start):
    calls = start(input=b"0123456789", input_as="in.txt")
    fd = calls.open("in.txt")
    assert (calls.get(0, 10), calls.get(fd, 4, 3)) == (b"", b"3456")
    calls.put(fd, b"01")
    assert calls.system.output_files() == {}
    calls.put(fd, b"!")
    assert calls.system.output_files() == {"in.txt": b"01!3456789"}


def test_a_large_given_file_costs_only_what_is_read(start):
    calls = start({"large": bytes(5_000_000) + b"end"}, limits=Limits(memory=QUOTA))
    fd = calls.open("large")
    assert calls.get(fd, 10, 5_000_000) == b"end"
    assert calls.fuel < 20_000
    assert errno_of(calls.put, fd, b"x") == errors.NOSPC


def test_files_count_against_the_output_limit_with_their_names(start):
    def leave(limit):
        calls = start(limits=Limits(output=limit))
        calls.put(1, b"out")
        calls.save("name", b"12345")
        calls.save("tmp/scratch", bytes(1000))
        return calls.system.output_files()

    assert leave(3 + 8 + 4 + 5) == {"name": b"12345"}
    with pytest.raises(Stop, match="output-too-large"):
        leave(3 + 8 + 4 + 4)


def test_too_many_files_or_too_long_a_path_is_a_result(start, monkeypatch):
    deep, fd = start(), ROOT
    for _ in range(5):
        deep("path_create_directory", fd, "n" * 255)
        fd = deep.open("n" * 255, ONLY_FOLDER, rights=0, at=fd)
    deep.open("file", CREATE, at=fd)
    many = start()
    for name in "xyz":
        many.save(name, b"")
    monkeypatch.setattr(spec, "MAX_OUTPUT_FILES", 2)
    for calls, reason in (deep, "path has more than 1,024"), (many, "more than 2 files"):
        with pytest.raises(Stop, match="output-too-large") as stop:
            calls.system.output_files()
        assert reason in stop.value.detail


def test_open_files_and_huge_sizes_are_bounded(start):
    calls = start()
    fd = [calls.open("b") for _ in range(1020)][-1]
    assert errno_of(calls.open, "b") == errors.MFILE
    assert errno_of(calls, "fd_filestat_set_size", fd, -1) == errors.NOSPC
    assert errno_of(calls, "fd_allocate", fd, -1, -1) == errors.NOSPC
    assert errno_of(calls.put, fd, b"x", -1) == errors.NOSPC
    assert calls.get(fd, 1, -1) == b""


def test_work_is_paid_for_in_proportion(start):
    def cost(action, *arguments):
        before = calls.fuel
        action(*arguments)
        return calls.fuel - before

    calls = start({**GIVEN, **{f"d/{n}": None for n in range(1000)}})
    fd, folder = calls.open("a/b/c"), calls.open("d", ONLY_FOLDER, rights=0)
    assert cost(calls.get, fd, 20_000, 0) - cost(calls.get, fd, 0, 0) == 20_000
    assert cost(calls.put, fd, b"x") > 30_000 > cost(calls.put, fd, b"x")  # The first copies it.
    assert cost(calls, "fd_filestat_set_size", fd, 1_030_000) == 1_000_000
    assert cost(calls.status, "./" * 100 + "b") - cost(calls.status, "b") == 100_000
    first, second = (cost(list, calls.page(folder, 2, 1)) for _ in range(2))
    assert first - second == 50 * 1000
