"""Makes seeded values of every supported type, and compares values down to their types."""

import dataclasses
import enum
import random
from array import array
from collections import Counter, OrderedDict, defaultdict, deque, namedtuple
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from http import HTTPStatus
from pathlib import Path, PurePosixPath, PureWindowsPath
from types import SimpleNamespace
from typing import NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo


@dataclasses.dataclass
class Order:
    item: object
    count: int = 1
    doubled: int = dataclasses.field(init=False)

    def __post_init__(self):
        self.count += 1  # A second run would show.
        self.doubled = 2 * self.count


@dataclasses.dataclass(frozen=True, slots=True)
class Key:
    part: object


class Colour(enum.Enum):
    RED = 1
    BLUE = (0, 0, 255)


class Access(enum.IntFlag):
    READ = 1
    WRITE = 2


class Style(enum.Flag):
    BOLD = 1
    THIN = 2


class Span(NamedTuple):
    low: object
    high: object = None

    def width(self):
        return self.high - self.low


Pair = namedtuple("Pair", "left right")


class Plain:
    def __init__(self, held):
        self.held = held


class Tagged(list):
    tag = None


class Refusal(ValueError):
    def __init__(self, code, *, hint):
        super().__init__(f"refused with {code}")
        self.code, self.hint = code, hint


ZONES = [None, UTC, timezone(timedelta(hours=-3.5)), timezone(timedelta(hours=1), "CET")]
NAMED_ZONES = [ZoneInfo("Europe/Lisbon"), ZoneInfo("America/Argentina/Salta")]


def leaf(chance, zones):
    """Make a value that can be hashed."""
    number = chance.choice([chance.randint(-9, 9), chance.getrandbits(chance.choice([62, 2000]))])
    text = "".join(chance.choices('a$"\\\n\0é[{😀\ud83d\ude00', k=chance.randrange(5)))
    moment = datetime(2026, 10, 25, 1, 30) + timedelta(microseconds=chance.getrandbits(31))
    moment = moment.replace(tzinfo=chance.choice(zones), fold=chance.randrange(2))
    return chance.choice(
        [
            *(None, True, ..., number, -number, text, chance.randbytes(3), int, chance.random()),
            *(-0.0, float("inf"), complex(chance.random(), -0.0), Decimal(f"{number % 999}.10")),
            *(Fraction(number, 7), range(number, 9, -2), UUID(int=chance.getrandbits(128))),
            *(
                Path("/a/b.txt"),
                PurePosixPath("../a"),
                PureWindowsPath("C:/a"),
                chance.choice(zones),
            ),
            *(moment, moment.timetz(), date(2020, 2, 29), time(1), timedelta(-1, 2, number % 99)),
            *(*Colour, Access(chance.randrange(8)), Style(chance.randrange(4)), HTTPStatus.GONE),
        ]
    )


def key(chance, zones):
    part = leaf(chance, zones)
    return chance.choice([part, part, (part,), frozenset({part}), Key(part), Pair(part, 1)])


def value(chance, zones=(*ZONES, *NAMED_ZONES), depth=3):
    if not depth or chance.random() < 0.2:
        return leaf(chance, zones)
    items = [value(chance, zones, depth - 1) for _ in range(chance.randrange(4))]
    keys = [key(chance, zones) for _ in items]
    pairs = list(zip(keys, items, strict=True))
    named = dict(zip(chance.sample(["$", "a", "b"], len(items)), items, strict=True))
    (tagged := Tagged(items)).tag = keys
    return chance.choice(
        [
            *(items, tuple(items), set(keys), frozenset(keys), deque(items, 5), tagged),
            *(dict(pairs), named, OrderedDict(pairs), defaultdict(list, pairs), Counter(keys)),
            *(SimpleNamespace(**named), slice(items, None, 2), bytearray(b"\n"), Plain(items)),
            *(Order(items), Span(items), Pair(items, keys), Refusal(7, hint=items)),
            *(array("d", [0.5]), array("l", [-1]), random.Random(len(items)), KeyError(*keys)),
        ]
    )


def shape(held):
    """Describe a value so that two descriptions are equal only if all types and contents are."""
    found = [type(held)]
    if isinstance(held, set | frozenset):
        return [*found, sorted(map(repr, map(shape, held)))]
    if isinstance(held, random.Random):
        return [*found, held.getstate()]
    if isinstance(held, type | enum.Enum):
        return [*found, held]
    if isinstance(held, dict):
        found += [*map(shape, held.items()), getattr(held, "default_factory", None)]
    elif isinstance(held, list | tuple | deque):
        found += [*map(shape, held), getattr(held, "maxlen", None)]
    elif isinstance(held, slice | Key | Exception):
        found += [shape(getattr(held, name, None)) for name in ("start", "step", "part", "args")]
    elif not isinstance(held, Order | Plain | SimpleNamespace):
        return [*found, repr(held), getattr(held, "fold", None)]
    return [*found, *(shape(pair) for pair in sorted(getattr(held, "__dict__", {}).items()))]
