"""Lists the kinds for the types of the standard library, and for time zones."""

import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from functools import cache, partial
from importlib import import_module
from time import struct_time
from types import MethodType, NoneType, SimpleNamespace
from typing import Any

from . import factories
from .kinds import Guard, Kind, Unfit, require

_OPTIONAL_ZONE = (tzinfo, NoneType)


def _columns(mapping: dict[Any, Any]) -> tuple[list[Any], list[Any]]:
    require(not getattr(mapping, "__dict__", None), "it has attributes, which would be lost")
    return list(mapping), list(mapping.values())


def _mapping(keys: list[Any], values: list[Any]) -> dict[Any, Any]:
    return dict(zip(keys, values, strict=True))


def _moment(value: datetime | time) -> tuple[object, ...]:
    zone: Any = value.tzinfo
    if not value.fold and (zone is None or _is_bare_offset(zone)):
        return (value.isoformat(),)
    return value.replace(tzinfo=None).isoformat(), zone, value.fold


def _is_bare_offset(zone: Any) -> bool:
    """Say whether ISO's notation keeps all of a zone."""
    is_unnamed = type(zone) is timezone and len(zone.__reduce__()[1]) == 1
    return is_unnamed and not zone.utcoffset(None).microseconds


def _reading(cls: Any) -> Callable[..., object]:
    def read(text: str, zone: tzinfo | None = None, fold: int = 0) -> object:
        moment = cls.fromisoformat(text)
        return moment.replace(tzinfo=zone, fold=fold) if zone or fold else moment

    return read


def _one_list(values: Any) -> tuple[list[Any]]:
    return (list(values),)


def _check_range(guard: Guard, start: int, stop: int, step: int) -> None:
    guard.numbers(stop - start, step)


def _check_factory(guard: Guard, keys: list[object], _: object, factory: object) -> None:
    guard.keys(keys)
    factories.check(factory)


def _check_input(*_: object) -> None:
    raise Unfit("it holds a function, which cannot come back")


def _split_method(method: Any) -> tuple[object, object]:
    name = getattr(method, "__name__", "")
    return method.__self__, name if getattr(
        method.__self__, name, None
    ) == method else method.__func__


def _method(owner: object, function: Any) -> object:
    return getattr(owner, function) if type(function) is str else MethodType(function, owner)


def _split_partial(call: Any) -> tuple[object, ...]:
    return call.func, call.args, call.keywords, vars(call)


def _partial(function: Any, args: Any, keywords: Any, attributes: Any) -> object:
    vars(made := partial(function, *args, **keywords)).update(attributes)
    return made


BASIC = [
    Kind(int, lambda v: (hex(v),), lambda digits: int(digits, 16), [str], Guard.integer),
    Kind(complex, lambda v: (v.real, v.imag), complex, [float, float]),
    Kind(Decimal, lambda v: (str(v),), Decimal, [str], Guard.decimal),
    Kind(bytearray, lambda v: (bytes(v),), bytearray, [bytes]),
    Kind(type(...), lambda _: (), lambda: ..., []),
    Kind(range, lambda v: (v.start, v.stop, v.step), range, [int] * 3, _check_range),
    Kind(slice, lambda v: (v.start, v.stop, v.step), slice, [object] * 3),
    Kind(tuple, _one_list, tuple, [list]),
    Kind(set, _one_list, set, [list], Guard.keys),
    Kind(frozenset, _one_list, frozenset, [list], Guard.keys),
    Kind(deque, lambda v: (list(v), v.maxlen), deque, [list, (int, NoneType)]),
    Kind(dict, _columns, _mapping, [list, list], Guard.keys),
    Kind(Counter, _columns, lambda *c: Counter(_mapping(*c)), [list, list], Guard.keys),
    Kind(OrderedDict, _columns, lambda *c: OrderedDict(_mapping(*c)), [list, list], Guard.keys),
    Kind(
        defaultdict,
        lambda v: (*_columns(v), factories.split(v.default_factory)),
        lambda keys, values, factory: defaultdict(factories.build(factory), _mapping(keys, values)),
        [list, list, object],
        _check_factory,
    ),
    Kind(
        factories.Constant,
        lambda v: (v.value,),
        factories.Constant,
        [object],
        factories.check_constant,
    ),
    Kind(partial, _split_partial, _partial, [object] * 4, _check_input),
    Kind(MethodType, _split_method, _method, [object] * 2, _check_input),
    Kind(struct_time, lambda v: v.__reduce__()[1], struct_time, [tuple, dict]),
    Kind(SimpleNamespace, lambda v: (vars(v),), lambda names: SimpleNamespace(**names), [dict]),
    Kind(date, lambda v: (v.isoformat(),), date.fromisoformat, [str]),
    Kind(time, _moment, _reading(time), [str, _OPTIONAL_ZONE, int]),
    Kind(datetime, _moment, _reading(datetime), [str, _OPTIONAL_ZONE, int]),
    Kind(timedelta, lambda v: (v.days, v.seconds, v.microseconds), timedelta, [int] * 3),
    Kind(timezone, lambda v: v.__reduce__()[1], timezone, [timedelta, str]),
]


def fractions() -> Iterator[Kind]:
    from fractions import Fraction

    yield Kind(Fraction, Fraction.as_integer_ratio, Fraction, [int, int], Guard.numbers)


def uuids() -> Iterator[Kind]:
    from uuid import UUID

    yield Kind(UUID, lambda v: (v.hex,), UUID, [str])


def paths() -> Iterator[Kind]:
    from pathlib import PosixPath, PurePosixPath, PureWindowsPath

    for cls in PosixPath, PurePosixPath, PureWindowsPath:
        yield Kind(cls, lambda v: (str(v),), cls, [str])


def arrays() -> Iterator[Kind]:
    from array import array

    def split(value: Any) -> tuple[str, object]:
        # The size of a C long differs between the two sides.
        return value.typecode, value.tolist() if value.typecode in "lLuw" else value.tobytes()

    yield Kind(array, split, array, [str, (bytes, [(int, str)])])


def generators() -> Iterator[Kind]:
    from random import Random

    def build(version: int, words: list[int], spare: float | None) -> Random:
        (made := Random(0)).setstate((version, tuple(words), spare))
        return made

    def split(value: Random) -> tuple[object, ...]:
        version, words, spare = value.getstate()
        return version, list(words), spare

    yield Kind(Random, split, build, [int, list, (float, NoneType)])


@cache
def _zone_names() -> set[str]:
    from zoneinfo import available_timezones

    return available_timezones() - {"localtime"}


def _check_zone(_: Guard, key: str) -> None:
    # Any other name would be taken for the path of a file, or of a module.
    require(key in _zone_names(), f"this machine knows no time zone {key[:60]}")


def zones() -> Iterator[Kind]:
    from zoneinfo import ZoneInfo

    def split(zone: ZoneInfo) -> tuple[object]:
        require(zone.key not in (None, "localtime"), "a time zone needs a name, as Europe/Oslo is")
        return (zone.key,)

    yield Kind(ZoneInfo, split, ZoneInfo, [str], _check_zone)


def dateutil_zones() -> Iterator[Kind]:
    from dateutil import tz

    def split_local(_: object) -> tuple[()]:
        # The parser gives this class for a time in UTC, which is the sandbox's local time.
        require(sys.platform == "wasi", "the local time zone cannot be sent: use a ZoneInfo")
        return ()

    def split_named(zone: Any) -> tuple[str]:
        key = str(getattr(zone, "key", None) or zone._filename).rpartition("zoneinfo/")[2]
        require(key in _zone_names(), "a time zone needs a name, as Europe/Oslo is")
        return (key,)

    def named(key: str) -> object:
        require(zone := tz.gettz(key), f"dateutil knows no time zone {key}")
        return zone

    yield Kind(tz.tzfile, split_named, named, [str], _check_zone, has_variants=True)
    yield Kind(tz.tzutc, lambda _: (), tz.tzutc, [])
    yield Kind(tz.tzlocal, split_local, tz.tzutc, [])
    parts = [(str, NoneType), timedelta]
    yield Kind(tz.tzoffset, lambda v: (v.tzname(None), v.utcoffset(None)), tz.tzoffset, parts)


def pytz_zones() -> Iterator[Kind]:
    pytz = import_module("pytz")

    def split(zone: Any) -> tuple[object, ...]:
        """Each offset that a zone has had is an object of its own."""
        return zone.zone, (zone._utcoffset, zone._dst, zone._tzname)

    def build(name: str, offset: object = None) -> object:
        require(name in pytz.all_timezones_set, f"pytz knows no time zone {name[:60]}")
        zone = pytz.timezone(name)
        return zone if offset is None else zone._tzinfos[offset]

    yield Kind(type(pytz.utc), lambda _: (), lambda: pytz.utc, [])
    yield Kind(pytz._FixedOffset, lambda v: (v._minutes,), pytz.FixedOffset, [(int, float)])
    yield Kind(pytz.tzinfo.StaticTzInfo, lambda v: (v.zone,), build, [str], has_variants=True)
    yield Kind(pytz.tzinfo.DstTzInfo, split, build, [str, tuple], has_variants=True)
