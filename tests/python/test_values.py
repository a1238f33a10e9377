"""Tests values and exceptions on their way through the real sandbox."""

import dataclasses
import json
import random
from collections import defaultdict
from datetime import datetime, timedelta
from fractions import Fraction
from functools import partial
from operator import attrgetter
from zoneinfo import ZoneInfo

import pytest
import pytz
from dateutil import tz

from bondwork import BondworkError
from bondwork._programs.outputs import exception_of
from tests.python import samples
from tests.python.running import call, with_input
from tests.python.samples import Colour, Key, Order, Refusal, shape


def test_any_value_comes_back_equal_and_of_the_same_type():
    values = [samples.value(random.Random(seed)) for seed in range(150)]
    assert shape(call(lambda same: same, values)) == shape(values)


def test_an_inputs_class_is_the_one_that_the_function_knows():
    class Rush(Order):
        def price(self):
            return 10 * self.count

    def describe(order):
        return isinstance(order, Order), order.item is Colour.RED, Key(order.price())

    assert call(describe, Rush(Colour.RED, 2)) == (True, True, Key(30))


def test_a_function_may_be_an_argument():
    assert call(lambda pair: pair[0](pair[1]), (lambda n: n + 1, 2)) == 3


class Scale:
    def __init__(self, by=2):
        self.by = by

    def times(self, n, plus=0):
        return n * self.by + plus

    @classmethod
    def of(cls, n):
        return cls(n).by


def test_a_partial_or_a_method_may_be_an_argument():
    calls = [Scale(3).times, partial(Scale(2).times, plus=1), Scale.of, partial(pow, 2)]
    calls += [Fraction(1, 2).__add__, int.bit_length, attrgetter("real"), {5: 1}.get]
    assert call(lambda given: [each(5) for each in given], calls) == [each(5) for each in calls]


def test_a_defaultdict_comes_back_with_its_default():
    def tally(size):
        nested = defaultdict(lambda: defaultdict(lambda: [0] * size))
        nested["a"]["b"][0] += 1
        return nested

    nested = call(tally, 2)
    assert (nested["a"]["b"], nested["c"]["d"]) == ([1, 0], [0, 0])
    assert call(lambda scales: scales["e"].by, defaultdict(Scale)) == 2
    assert call(lambda given: [given["x"]["y"], nested["z"]["y"]], nested) == [[0, 0]] * 2


def test_a_named_zone_keeps_its_rules():
    def next_day(moment):
        return (moment + timedelta(days=1)).utcoffset()

    assert call(next_day, datetime(2026, 3, 28, 9, tzinfo=ZoneInfo("Europe/Oslo"))).seconds == 7200


def test_a_zone_of_pytz_or_dateutil_keeps_its_name_and_rules():
    oslo, noon = pytz.timezone("Europe/Oslo"), datetime(2026, 3, 28, 12)
    zones = [pytz.utc, pytz.timezone("Etc/GMT+3"), pytz.FixedOffset(90), tz.gettz("Europe/Oslo")]
    moments = [oslo.localize(noon), *(noon.replace(tzinfo=zone) for zone in zones)]

    def next_day(given):
        first, *others = (moment + timedelta(days=1) for moment in given)
        return [(each, each.utcoffset()) for each in (first.tzinfo.normalize(first), *others)]

    assert repr(call(next_day, moments)) == repr(next_day(moments))


def test_a_class_of_a_module_that_went_whole_comes_back(project):
    project({"shapes.py": "import enum\nShape = enum.Enum('Shape', 'ROUND')\n"})

    def pick(_):
        from shapes import Shape

        return Shape.ROUND

    assert pick(0) is call(pick, 0)


def inner_class(_):
    @dataclasses.dataclass
    class Inner:
        size: int

    return Inner(1)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (inner_class, "cannot come back: the class .*Inner was not sent with the function"),
        (lambda _: {"rows": [iter([])]}, r"cannot come back: at \['rows'\]\[0\], the type list_it"),
        (lambda _: len, "cannot come back: builtins.len is a function"),
    ],
)
def test_a_value_that_cannot_come_back_is_refused_at_the_trial(function, reason):
    ready, data = with_input(function, 0)
    with pytest.raises(BondworkError, match=reason):
        ready.limits(lambda: [data])


def fail(how):
    class LocalError(KeyError):
        pass

    if how == "own":
        error = Refusal(7, hint=Key(1))
        error.add_note("try again")
        raise error
    if how == "library":
        import graphlib

        graphlib.TopologicalSorter({1: [1]}).prepare()
    return {
        "key": lambda: {}[Key((1, 2))],
        "file": lambda: open("missing"),  # noqa: PTH123
        "json": lambda: json.loads("[1,"),
        "text": lambda: b"a\xff".decode(),
        "group": lambda: throw(ExceptionGroup("both", [OSError(1, "a"), Refusal(1, hint=2)])),
        "local": lambda: throw(LocalError("a")),
        "unfit": lambda: throw(ValueError(1, iter([]), "x" * 10**5)),
        "exit": lambda: throw(SystemExit(3)),
    }[how]()


def throw(error):
    raise error


def remote(how):
    ready, data = with_input(fail, how)
    ended = ready.trial(data).output
    return exception_of(ended.status, ended.data, expected=ready.expected)


@pytest.mark.parametrize("how", ["own", "library", "key", "file", "json", "text", "group"])
def test_an_exception_comes_back_with_its_type_arguments_and_traceback(how):
    got = remote(how)
    with pytest.raises(type(got)) as native:
        fail(how)
    assert type(got) is native.type and vars(got) == vars(native.value)
    assert (repr(got), str(got)) == (repr(native.value), str(native.value))
    assert 'test_values.py", line ' in str(got.__cause__)


def test_what_cannot_come_back_of_an_exception_has_a_stand_in():
    local, unfit, stop = map(remote, ("local", "unfit", "exit"))
    assert isinstance(local, KeyError) and repr(local) == "LocalError('a')"
    assert type(unfit) is ValueError and unfit.args[::2] == (1, "x" * 4096 + "...")
    assert unfit.args[1].startswith("<list_iterator")
    assert repr(stop) == "SystemExit(3)" and not isinstance(stop, SystemExit)
