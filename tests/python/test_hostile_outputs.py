"""Tests outputs that a server has made up. Each gives data or our own error, and runs nothing."""

import enum
import json
import pickle
import random
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from bondwork import BondworkError
from bondwork._programs.outputs import exception_of, log_of, value_of
from bondwork._python.guest import codec, ending, raising
from bondwork._python.returned import Expected
from tests.python import samples, scientific_samples

RAN = []


def note(*_, **__):
    RAN.append(1)


class Watched:
    __new__ = __init__ = __setattr__ = __getattr__ = __call__ = act = note
    size = property(note, note)


class WatchedError(Exception):
    __new__ = __init__ = __setattr__ = __setstate__ = note


class WatchedFlag(enum.Flag):
    A, B = 1, 2
    _missing_ = note


class WatchedList(list):
    __iter__ = __len__ = append = extend = note


class Cleaning:
    __del__ = note


class QuietExit(SystemExit, Exception):
    pass


class NeverSent(Exception):
    pass


SENT = Watched, WatchedError, WatchedFlag, WatchedList, Cleaning, QuietExit, samples.Pair, note
EXPECTED = Expected({each.__name__: each for each in SENT})


@pytest.fixture(autouse=True)
def nothing_runs():
    RAN.clear()
    yield
    assert not RAN
    assert "this" not in sys.modules


def kind(*parts):
    return {"$": parts}


def read(tree, raw=b"", expected=EXPECTED):
    line = tree if isinstance(tree, bytes) else json.dumps(tree).encode()
    return value_of("ok", ending.pack(ending.VALUE, line + b"\n" + raw), expected=expected)


def raised(name, args=(), state=None):
    content = codec.dumps([[name], [[each, None] for each in args], state or {}, "why"])
    output = ending.pack(ending.ERROR, b"Traceback") + ending.pack(ending.EXCEPTION, content)
    return exception_of("exit-1", output, expected=EXPECTED)


def test_a_class_that_was_sent_is_rebuilt_without_any_of_its_code():
    made = read(kind("object", "Watched", None, {"size": 1, "other": 2}))
    assert type(made) is Watched and vars(made) == {"size": 1, "other": 2}
    assert list.copy(read(kind("object", "WatchedList", [1], {}))) == [1]
    assert read(kind("member", "WatchedFlag", 3)).value == 3
    assert type(raised("WatchedError", ["a"], {"code": ["b", None]})) is WatchedError


def record(formats, size):
    """Return the dtype of a record whose fields all start at its first byte."""
    names, offsets = [f"f{n}" for n in range(len(formats))], [0] * len(formats)
    layout = {"names": names, "formats": formats, "offsets": offsets}
    return kind("numpy:dtype", layout | {"itemsize": size, "aligned": False})


EIGHT, NONE = kind("bytes", 8), kind("bytes", 0)
HUGE = kind("range", 0, 10**15, 1)
HUGE_INDEX = kind("pandas:RangeIndex", HUGE, None)
COLLIDING = [n * sys.hash_info.modulus for n in range(20_000)]
LONG_HASH = hash(int("f" * 40_000, 16))
EMPTY_RECORDS = record([kind("numpy:dtype", record([], 0), [10**4])], 0)
ADDRESS = {"typestr": "|u1", "shape": kind("tuple", [8]), "data": kind("tuple", [8, False])}
POINTERS = {"names": ["a"], "formats": [kind("numpy:dtype", "|O")], "offsets": [0], "itemsize": 8}


@pytest.mark.parametrize(
    ("tree", "reason"),
    [
        (b"", "JSONDecodeError"),
        (b"[" * 100_000, "nested too deeply"),
        (b'["\\\\",' * 100_000, "nested too deeply"),
        (b"9" * 5000, "too many digits"),
        (kind("eval", "1"), "kind eval is unknown"),
        (kind("this:s"), "is unknown"),
        (kind("bytes", 9), "cut short"),
        (kind("bytes", -1), "cut short"),
        (kind("bytearray", 10**12), "wrong type"),
        (kind("tuple", HUGE), "wrong type"),
        (kind("tuple", kind("object", "WatchedList", [], {})), "wrong type"),
        (kind("set", [kind("int", "f" * 40_000), kind("Decimal", str(LONG_HASH))]), "much time"),
        (record([kind("numpy:dtype", EMPTY_RECORDS, [10**4])], 0), "too much time"),
        (kind("fractions:Fraction", *[kind("int", "f" * 300_000)] * 2), "too much time"),
        (kind("named", "os:system"), "cannot come back"),
        (kind("named", "builtins:eval"), "cannot come back"),
        (kind("named", "note"), "cannot come back"),
        (kind("named", "Watched"), "cannot come back"),
        (kind("defaultdict", [], [], kind("object", "Watched", None, {})), "factory"),
        (kind("defaultdict", [], [], kind("factory", "os:abort")), "cannot come back"),
        (kind("defaultdict", [], [], kind("factory", "json:JSONDecodeError")), "cannot come back"),
        (kind("Constant", [kind("object", "Watched", None, {})]), "plain value"),
        (kind("partial", kind("named", "builtins:bytes"), kind("tuple", []), {}, {}), "function"),
        (kind("method", kind("object", "Watched", None, {}), "size"), "function"),
        (kind("object", "this:s", None, {}), "not sent"),
        (kind("object", "subprocess:Popen", None, {}), "not sent"),
        (kind("object", "string:Template", None, {}), "not sent"),
        (kind("object", "note", None, {}), "not sent"),
        (kind("object", f"{samples.__name__}:Order", None, {}), "not sent"),
        (kind("member", f"{samples.__name__}:Colour", "RED"), "not sent"),
        (kind("member", "Watched", "act"), "is no enum"),
        (kind("member", "WatchedFlag", "_missing_"), "KeyError"),
        (kind("object", "Cleaning", None, {}), "__del__"),
        (kind("object", "Watched", None, {"act": 1}), "no such attribute"),
        (kind("object", "Watched", None, {"__class__": 1}), "no such attribute"),
        (kind("object", "Pair", kind("tuple", [1]), {}), "other fields"),
        (kind("object", "a:f(x)", kind("tuple", []), {}, []), "identifiers"),
        (kind("zoneinfo:ZoneInfo", "../../../etc/passwd"), "knows no time zone"),
        (kind("zoneinfo:ZoneInfo", "/etc/localtime"), "knows no time zone"),
        (kind("zoneinfo:ZoneInfo", "zone.tab"), "knows no time zone"),
        (kind("dateutil.tz:tzfile", "/etc/localtime"), "knows no time zone"),
        (kind("pytz:StaticTzInfo", "../__init__.py"), "knows no time zone"),
        (kind("pandas:DatetimeTZDtype", "ns", "dateutil//etc/passwd"), "wrong type"),
        (kind("pandas:CategoricalDtype", HUGE_INDEX, False), "too much time"),
        (kind("pandas:Series", kind("array", "<i8", [1], EIGHT), HUGE_INDEX, 0, {}, True), "long"),
        (kind("array", "|O", [1], EIGHT), "wrong type"),
        (kind("array", "<i4,O", [1], EIGHT), "unknown dtype"),
        (kind("array", "<M8[s/0]", [1], EIGHT), "unknown dtype"),
        (kind("array", "<U2", [1], EIGHT), "not Unicode"),
        (kind("array", "<f8", [10**12], EIGHT), "cannot reshape"),
        (kind("array", "<f8", [10**12, 0], NONE), "too much time"),
        (kind("array", "<U500000000", [0], NONE), "too much time"),
        (kind("numpy:dtype", POINTERS | {"aligned": False}), "has objects"),
        (kind("numpy.random:MT19937", {"state": {"pos": 10**6}}, None), "damaged"),
        (kind("numpy.random:SeedSequence", 1, [], 10**6, 0), "too much time"),
        (kind("SimpleNamespace", {"__array_interface__": ADDRESS}), "point into memory"),
        (kind("OrderedDict", list(ADDRESS), list(ADDRESS.values())), "point into memory"),
        (kind("sklearn.tree:Tree"), "trust_models=True"),
        (kind("object", "sklearn.svm._classes:SVC", None, {}), "trust_models=True"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_made_up_value_is_refused(tree, reason):
    with pytest.raises(BondworkError, match=reason):
        read(tree, b"12345678")


@pytest.mark.parametrize(
    "tree",
    [
        kind("named", "os:system"),
        kind("named", "numpy:load"),
        kind("named", "sklearn.datasets._openml:fetch_openml"),
        kind("object", "sklearn.pipeline:Bunch.mro", None, {}),
        kind("object", "sklearn.pipeline:Parallel", None, {}),
    ],
)
def test_trust_in_models_extends_to_nothing_else(tree):
    with pytest.raises(BondworkError, match=r"cannot come back|not sent"):
        read(tree, expected=Expected(models=True))


@pytest.mark.parametrize(("indices", "starts"), [([9], [0, 1, 1]), ([0], [0, 9, 0])])
def test_a_sparse_matrix_cannot_point_outside_itself(indices, starts):
    data = codec.dumps(["KIND", [2, 2], np.ones(1), np.array(indices), np.array(starts)])
    line, _, raw = data.replace(b"KIND", b"scipy.sparse:csr_matrix").partition(b"\n")
    with pytest.raises(BondworkError, match=r"damaged|indices must be"):
        read(b'{"$":%b}' % line, raw)


@pytest.mark.parametrize(
    "name",
    [
        *("builtins:SystemExit", "builtins:KeyboardInterrupt", "builtins:BaseException"),
        *("builtins:BaseExceptionGroup", "builtins:eval", "os:system", "this:Error", "QuietExit"),
        *(f"{__name__}:NeverSent", "bondwork._base.errors:BondworkError", "\x1b[2J:\x1b[2J"),
    ],
)
def test_an_exception_that_the_client_must_not_raise_has_a_stand_in(name):
    error = raised(name, ["a"])
    assert type(error).__bases__ == (Exception,) and (error.args, str(error)) == (("a",), "why")
    assert not isinstance(error, NeverSent | BondworkError) and "\x1b" not in repr(type(error))


@pytest.mark.parametrize("name", ["SyntaxError", "ExceptionGroup"])
def test_an_exceptions_details_cannot_fill_the_memory(name):
    error = read(kind("exception", [f"builtins:{name}"], ["a", HUGE], {}, ""))
    assert (type(error).__name__, type(error).__bases__) == (name, (Exception,))


@pytest.mark.parametrize(
    ("name", "given"),
    [("Decode", ["ascii", kind("bytes", 1)]), ("Encode", ["ascii", "a"]), ("Translate", ["a"])],
)
def test_an_errors_place_cannot_point_before_its_text(name, given):
    args = [*given, -(10**12), 1 - 10**12, "why"]
    error = read(kind("exception", [f"builtins:Unicode{name}Error"], args, {}, ""), b"a")
    assert error.start == 0 and str(error).endswith("why")


def test_a_mask_cannot_hide_a_code_that_points_outside_an_index():
    codes = np.ma.array([0, 100], mask=[False, True], dtype="i1")
    data = codec.dumps(["pandas:MultiIndex", [pd.Index([1.5])], [codes], [None]])
    line, _, raw = data.partition(b"\n")
    with pytest.raises(BondworkError, match="wrong type"):
        read(b'{"$":%b}' % line, raw)


@pytest.mark.parametrize(
    "tree",
    [
        kind("dict", COLLIDING, [0] * len(COLLIDING)),
        kind("set", [kind("frozenset", [*COLLIDING[:150], last]) for last in COLLIDING[150:400]]),
    ],
    ids=["flat", "nested"],
)
def test_keys_that_collide_cannot_hold_the_client(tree, monkeypatch):
    monkeypatch.setattr(codec.kinds, "_SECONDS_PER_BYTE", 0)
    with pytest.raises(BondworkError, match="too much time"):
        read(tree)


def test_fields_that_overlap_cannot_multiply_the_work():
    dtype = record([kind("numpy:dtype", "<U1")] * 300, 4)
    with pytest.raises(BondworkError, match="too much time"):
        read(kind("array", dtype, [10**4], kind("bytes", 40_000)), bytes(40_000))


def test_a_log_is_bounded_and_cannot_drive_the_terminal():
    assert log_of(ending.pack(ending.LOG, b"a\t\x1b[2J\xff\n")) == "a\t\\x1b[2J\ufffd\n"
    assert len(log_of(ending.pack(ending.LOG, b"a" * 10**6))) == ending.LONGEST_LOG


def test_another_process_finds_only_the_classes_that_were_sent():
    data = codec.dumps(samples.Key(1), names := codec.Names())
    elsewhere = pickle.loads(pickle.dumps(Expected(names.by_name)))
    assert elsewhere.value(data) == samples.Key(1)
    with pytest.raises(codec.Unfit, match="not sent"):
        elsewhere.value(codec.dumps(samples.Order(1)))


def mutated(data, chance, spares):
    """Change one byte, or put another part of some output in place of one part."""
    if chance.random() < 0.3:
        place = chance.randrange(len(data))
        return data[:place] + bytes([chance.choice(b'\0\xff0-9[]{}",$aO')]) + data[place + 1 :]
    line, _, raw = data.partition(b"\n")
    holder, key = chance.choice(list(places(top := [json.loads(line)])))
    holder[key] = chance.choice(chance.choice([spares, [-1, 0, 2**31, 10**18, None, "", [], HUGE]]))
    return json.dumps(top[0]).encode() + b"\n" + raw + bytes(64)


def places(tree):
    if isinstance(tree, list | dict):
        for key in range(len(tree)) if isinstance(tree, list) else tree:
            yield tree, key
            yield from places(tree[key])


@pytest.mark.parametrize("rounds", [3000, pytest.param(100_000, marks=pytest.mark.deep)])
def test_a_mutated_output_gives_a_value_or_our_own_error(rounds):
    chance, names, refused = random.Random(rounds), codec.Names(), 0
    values = [samples.value(chance, depth=2) for _ in range(100)] + scientific_samples.everything(0)
    sound = [codec.dumps(value, names) for value in values]
    trees = [json.loads(data.partition(b"\n")[0]) for data in sound]
    spares = [holder[key] for holder, key in places(trees) if not isinstance(holder[key], int)]
    expected = Expected(names.by_name)
    for _ in range(rounds):
        output = ending.pack(ending.VALUE, mutated(chance.choice(sound), chance, spares))
        try:
            with warnings.catch_warnings(action="ignore"):
                value_of("ok", output, expected=expected)
        except BondworkError:
            refused += 1
    assert rounds / 10 < refused < rounds


def test_a_mutated_exception_is_still_an_ordinary_exception():
    chance, names = random.Random(0), codec.Names()
    errors = (
        samples.Refusal(1, hint=[pd.NA]),
        OSError(2, "no", "a"),
        ExceptionGroup("a", [OSError()]),
    )
    sound = [ending.split(raising.section(error, names))[1] for error in errors]
    spares = ["builtins:SystemExit", "builtins:UnicodeDecodeError", "builtins:ExceptionGroup", {}]
    for _ in range(1000):
        section = ending.pack(ending.EXCEPTION, mutated(chance.choice(sound), chance, spares))
        output = ending.pack(ending.ERROR, b"Traceback") + section
        error = exception_of("exit-1", output, expected=Expected(names.by_name))
        assert isinstance(error, Exception) and str(error.__cause__) == "\nTraceback"
