"""Tests values as bytes, with no sandbox."""

import math
import os
import random
import subprocess
import sys
import time
from collections import OrderedDict, defaultdict, namedtuple
from datetime import UTC, datetime, tzinfo
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from dateutil import parser, relativedelta, tz

from bondwork._programs.outputs import exception_of, value_of
from bondwork._python.guest import codec, ending
from bondwork._python.returned import Expected
from tests.python import samples, scientific_samples
from tests.python.samples import Order, Plain, shape


def back(value, models=False):
    data = codec.dumps(value, names := codec.Names())
    return Expected(names.by_name, models=models).value(data)


def test_any_value_comes_back_equal_and_of_the_same_type():
    for seed in range(600):
        value = samples.value(random.Random(seed))
        assert shape(back(value)) == shape(value), seed


@pytest.mark.parametrize("seed", range(3))
def test_any_scientific_value_comes_back_equal_and_of_the_same_type(seed):
    for value in scientific_samples.everything(seed):
        scientific_samples.assert_same(back(value), value)


def test_a_model_comes_back_only_if_it_is_trusted_and_then_predicts_the_same():
    rows, models = scientific_samples.models()
    for model in models:
        with pytest.raises(codec.Unfit, match=r"trust_models=True|cannot come back"):
            back(model)
        made = Expected(models=True).value(codec.dumps(model))
        assert repr(made).partition(" at ")[0] == repr(model).partition(" at ")[0]
        assert list(made.predict(rows)) == list(model.predict(rows))


def test_a_librarys_records_come_back_without_having_been_sent():
    from scipy import optimize, stats

    fit, best = stats.linregress([1, 2, 3], [1, 3, 4]), optimize.minimize_scalar(abs)
    moments = [parser.parse(text) for text in ("2026-01-01T00:00+02:00", "2026-01-01")]
    values = [fit, best, np.linalg.eig(np.eye(2)), *moments, tz.UTC]
    values.append(relativedelta.relativedelta(months=1, weekday=relativedelta.MO))
    assert repr(Expected().value(codec.dumps(values))) == repr(values)


def test_a_bare_named_tuple_keeps_its_name_and_fields_where_its_class_is_unknown():
    assert repr(codec.loads(codec.dumps(namedtuple("Row", "a b")(1, 2)))) == "Row(a=1, b=2)"
    with pytest.raises(codec.Unfit, match="Span was not sent with the function"):
        codec.loads(codec.dumps(samples.Span(1, 2)))


def test_two_classes_of_one_name_stay_apart():
    values = [type("Twin", (), {})() for _ in range(3)]
    assert list(map(type, back(values))) == list(map(type, values))


def test_honest_keys_with_the_same_hash_come_back():
    corners = set(product([-1, -2], repeat=9))
    assert len(set(map(hash, corners))) == 1 and back(corners) == corners


def test_keys_that_are_not_a_number_stay_apart():
    assert list(back({float("nan"): 1, float("nan"): 2}).values()) == [1, 2]


@pytest.mark.parametrize(
    "factory",
    [
        *(lambda: 0, lambda: [0, {"n": 0.0}], lambda: float("inf"), lambda: -math.inf),
        *(lambda: defaultdict(list), partial(defaultdict, int), lambda size=2: [None] * size),
    ],
)
def test_a_defaultdict_keeps_a_constant_default_without_its_code(factory):
    got = codec.loads(codec.dumps(defaultdict(factory, a=1)))
    assert type(got) is defaultdict and (got["a"], repr(got["b"])) == (1, repr(factory()))
    assert got["b"] is not got["c"] or isinstance(got["b"], int | float)


def test_a_factory_that_is_no_constant_is_not_called_and_cannot_come_back_even_if_it_was_sent():
    count = 0

    def numbered():
        nonlocal count
        count += 1
        return count

    for factory in numbered, lambda: random.random(), Restoring:
        with pytest.raises(codec.Unfit, match=r"factory .* cannot come back"):
            back(defaultdict(factory))
    assert count == 0


def test_a_broken_down_time_keeps_its_zone():
    got = back(moment := time.gmtime(0))
    assert (type(got), got, got.tm_zone) == (time.struct_time, moment, moment.tm_zone)


def test_the_stored_format():
    line = b'{"a":[1,{"$":["tuple",[{"$":["bytes",2]},{"$":["member","http:HTTPStatus","OK"]}]]}]}'
    value = {"a": [1, (b"hi", samples.HTTPStatus.OK)]}
    stored = line + b"\nhi\n#bondwork-python-2 value 88\n"
    assert ending.pack(ending.VALUE, codec.dumps(value)) == stored
    assert value_of("ok", stored + b"said\n#bondwork-python-2 log 4\n") == value


def test_outputs_of_version_1_are_read():
    content = (
        b'[{"$":["int","0x10"]},{"$":["dict",[1],["\\u00e9"]]},{"$":["set",[1]]},'
        b'{"$":["frozenset",[]]},{"$":["Counter",["a"],[2]]},{"$":["OrderedDict",["a"],[2]]},'
        b'{"$":["bytearray",{"$":["bytes",1]}]},{"$":["complex",1.0,2.0]},{"$":["Decimal","1.0"]},'
        b'{"$":["date","2020-02-29"]},{"$":["time","01:02:00"]},{"$":["timedelta",1,2,3]},'
        b'{"$":["datetime","2020-01-01T00:00:00+00:00"]},{"$":["tuple",[NaN]]},'
        b'{"$":["array","|u1",[1,2],{"$":["bytes",2]}]},{"$":["array","|b1",null,{"$":["bytes",1]}]}'
        b"]\nx\x01\x02\x01"
    )
    wanted = [
        *(16, {1: "é"}, {1}, frozenset(), samples.Counter("aa"), OrderedDict(a=2), bytearray(b"x")),
        *(1 + 2j, samples.Decimal("1.0"), samples.date(2020, 2, 29), samples.time(1, 2)),
        *(samples.timedelta(1, 2, 3), datetime(2020, 1, 1, tzinfo=UTC), (float("nan"),)),
        *(np.array([[1, 2]], "u1"), np.True_),
    ]
    stored = b"%b\n#bondwork-python-1 value %d\n" % (content, len(content))
    assert repr(value_of("ok", stored)) == repr(wanted)
    error = exception_of("exit-1", b"Traceback\nValueError: no\n\n#bondwork-python-1 error 25\n")
    assert repr(error) == "ValueError('no')" and "Traceback" in str(error.__cause__)


def test_an_exception_of_version_1_may_have_a_message_of_several_lines():
    text = b'Traceback\n  File "a.py", line 1, in f\n    raise it\nValueError: two\n lines: here\n'
    error = exception_of("exit-1", b"%b\n#bondwork-python-1 error %d\n" % (text, len(text)))
    assert (type(error), str(error)) == (ValueError, "two\n lines: here")


def test_every_process_writes_the_same_bytes():
    script = (
        "import hashlib, random; from tests.python import samples;"
        "from bondwork._python.guest import codec;"
        "values = [samples.value(random.Random(seed)) for seed in range(100)];"
        "print(hashlib.sha256(codec.dumps(values)).hexdigest())"
    )
    command, top = [sys.executable, "-c", script], Path(__file__).parents[2]
    one, other = (
        subprocess.check_output(command, cwd=top, env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert one == other


def test_the_padding_of_records_is_not_sent():
    dirty = np.frombuffer(b"\1secret!" + bytes(8), np.dtype("i1,f8", align=True))
    assert b"secret" not in codec.dumps(dirty) and back(dirty) == dirty


def test_without_numpy_its_numbers_become_pythons_and_its_other_types_are_refused():
    assert codec.dumps([np.int64(1), np.float64(0.5)], scientific=False) == b"[1,0.5]\n"
    for value in np.zeros(2), pd.NaT, np.datetime64(1, "ns"):
        with pytest.raises(codec.Unfit, match="needs the runtime python-scientific"):
            codec.dumps(value, scientific=False)


class Zone(tzinfo):
    pass


class Day(datetime):
    pass


class Frame(pd.DataFrame):
    pass


class Restoring:
    def __setstate__(self, state):
        pass


def with_note(value):
    value.note = 1
    return value


LOOP = Plain([])
LOOP.held.append(LOOP)


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (LOOP, "it holds itself"),
        ({1: [0, Order(iter(""))]}, r"at \[1\]\[1\]\.item, the type str_ascii_it.*make a list"),
        ({"due": datetime(2020, 1, 1, tzinfo=Zone())}, r"at \['due'\].* time zone Zone cannot"),
        ((Day(2020, 1, 1),), r"at \[0\], the type Day cannot be sent: make a plain datetime"),
        (Frame(), "make a plain DataFrame"),
        (Restoring(), "relies on its __setstate__"),
        (with_note(OrderedDict()), "attributes, which would be lost"),
        (partial(int, "1"), "holds a function, which cannot come back"),
        (Plain(1).__init__, "holds a function, which cannot come back"),
        (np.ones(1, np.longdouble), "dtype float128 cannot be sent"),
        (pd.bdate_range("2026", periods=2, freq="C", holidays=["2026-01-02"]), "the frequency"),
    ],
)
def test_what_would_lose_something_is_refused_with_its_place(value, reason):
    with pytest.raises(codec.Unfit, match=reason):
        back(value)
