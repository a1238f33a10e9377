"""Each case is a module whose `f(3)` depends on what happened after its statements ran."""

CASES = {
    "patched_methods": """
class Tariff:
    def percent(self): return 20
    def gone(self): return 1
    @property
    def name(self): return "old"
    @staticmethod
    def fixed(): return 1
class Child(Tariff):
    def gone(self): return 2
def change():
    before = Tariff.percent
    def percent(self): return before(self) // 4
    Tariff.percent, Tariff.name = percent, property(lambda self: "new")
    Tariff.fixed, Tariff.__len__ = staticmethod(abs), lambda self: 9
    del Child.gone
bound_before, one = Tariff().percent, Tariff()
change()
one.percent = (lambda self: -1).__get__(one)
def f(n):
    t = Child()
    return t.percent(), t.name, t.fixed(-n), len(t), t.gone(), bound_before(), one.percent()
""",
    "own_instances": """
class Point:
    __slots__ = ("x", "__near", "__weakref__")
    def __init__(self, x): self.x, self.__near = x, set()
    def __hash__(self): return ORDER[self.x]
    def __eq__(self, other): return self.x == other.x
    def link(self, other): self.__near.add(other)
    def knows(self, other): return other in self.__near and other in SEEN
ORDER = {0: 7, 1: 8}
Point.ORIGIN, Point.UNIT = Point(0), Point(1)
Point.ORIGIN.link(Point.UNIT), Point.UNIT.link(Point.ORIGIN)
SEEN = {Point.ORIGIN: 1, Point.UNIT: 2}
def f(n): return Point.ORIGIN.knows(Point(1)), SEEN[Point(0)], hasattr(Point(0), "__dict__")
""",
    "constructors": """
import collections, datetime
class Single:
    one, made = None, 0
    def __new__(cls, name):
        cls.made += 1
        cls.one = cls.one or super().__new__(cls)
        return cls.one
class Proxy:
    def __init__(self, held): self.held = held
    def __getattr__(self, name): return getattr(self.held, name)
class Doubling(dict):
    def __setitem__(self, key, value): super().__setitem__(key, 2 * value)
class Record(dict):
    def __init__(self, **given):
        super().__init__(given)
        self.__dict__ = self
class Borg:
    shared = {}
    def __init__(self): self.__dict__ = self.shared
class Tree(collections.defaultdict):
    def __init__(self): super().__init__(Tree)
class Failure(Exception):
    def __init__(self, code, where): super().__init__(f"{code} at {where}"); self.code = code
class Cents(int):
    def __new__(cls, euros): return super().__new__(cls, 100 * euros)
class Day(datetime.date): pass
class Bag(list):
    def append(self, item): super().append(-item)
class Lean:
    def __getstate__(self): return {"n": self.n}
    def __setstate__(self, state): self.n, self.table = state["n"], TABLE[: state["n"]]
TABLE, lean = [4, 5, 6], Lean()
lean.__setstate__({"n": 2})
single, proxy, doubling, record, borg = Single("a"), Proxy([1]), Doubling(), Record(a=1), Borg()
tree, failure, cents, day, bag = Tree(), Failure(4, "home"), Cents(2), Day(2020, 1, 2), Bag()
doubling["a"], tree["a"]["b"], tree.label, day.label = 1, 1, "t", "d"
bag.append(1)
def f(n):
    record.b, Borg().x = n, n
    return (single is Single("b"), Single.made, proxy.count(1), doubling, record, borg.x, bag,
        tree["a"]["b"], tree.label, str(failure), failure.code, cents, str(day), day.label,
        lean.table)
""",
    "hooks": """
import abc, collections.abc
LOG = []
class Meta(type):
    count = 0
    def __new__(meta, name, bases, body, **options):
        Meta.count += 1
        return super().__new__(meta, name, bases, body | {"number": Meta.count}, **options)
    def __call__(cls): return super().__call__(), cls.number
class Named:
    def __set_name__(self, owner, name): self.name = name; LOG.append(name)
    def __get__(self, held, owner): return self.name
class Base(metaclass=Meta):
    def __init_subclass__(cls, tag): LOG.append(tag); cls.tag = tag
class Skipped(Base, tag="s"): pass
class Leaf(Base, tag="l"):
    field = Named()
class Shape(abc.ABC):
    @abc.abstractmethod
    def area(self): ...
class Virtual: pass
Shape.register(Virtual), collections.abc.Sequence.register(Virtual)
Dynamic = type("Dynamic", (Virtual,), {"go": lambda self: 5})
def f(n):
    class Late(Base, tag="late"): pass
    return (Leaf()[1], Leaf.tag, Leaf.field, LOG, Late.number, Late.__qualname__, Dynamic().go(),
        issubclass(Dynamic, Shape), issubclass(Virtual, collections.abc.Sequence),
        Shape.__abstractmethods__, [each.__name__ for each in Base.__subclasses__()])
""",
    "enums": """
import dataclasses, enum
@dataclasses.dataclass(frozen=True)
class Size:
    side: int
class Paper(enum.Enum):
    SMALL, LARGE, BIG, name_of, value = Size(1), Size(2), Size(2), [1], 5
    @classmethod
    def _missing_(cls, value): return cls.SMALL
class Coin(int, enum.Enum):
    def __new__(cls, cents, label):
        made = int.__new__(cls, cents)
        made._value_, made.label = label, label.upper()
        return made
    DIME = 10, "dime"
class Right(enum.IntFlag):
    WRITE, READ, BOTH, RUN = 2, 1, 3, 4
class Word(enum.StrEnum):
    YES = enum.auto()
Paper.SMALL.price, MIXED, PRICES = 7, Right.READ | Right.RUN, {Paper.LARGE: 1}
def f(n):
    return ([each.name for each in Paper], Paper(Size(2)).name, Paper.BIG is Paper.LARGE,
        Paper(9).price, Paper([1]).name, Paper.value.value, PRICES[Paper["BIG"]], Coin("dime") + n,
        Coin.DIME.label, MIXED is Right(5), ~MIXED, list(Right.BOTH), f"{Word('yes')}")
""",
    "records": """
import collections, copy, dataclasses, functools, pickle, typing
from dataclasses import InitVar, dataclass, field
@dataclass(order=True, frozen=True, slots=True)
class Key:
    major: int
    minor: int = field(default=0, compare=False, repr=False, metadata={"unit": "m"})
    kept: int = field(default=4, init=False)
@dataclass
class Order:
    kind: typing.ClassVar[str] = "o"
    key: Key = Key(1)
    scale: InitVar[int] = 2
    fees: list = field(default_factory=lambda: [1], kw_only=True)
    def __post_init__(self, scale): self.fees = self.fees * scale
@dataclass
class Rush(Order):
    hours: int = 3
def counting(inner):
    @functools.wraps(inner)
    def wrapper(self, *args): inner(self, *args); self.counted = True
    return wrapper
Rush.__init__ = counting(Rush.__init__)
Made = dataclasses.make_dataclass("Made", [("a", int, 8)])
class Pair(collections.namedtuple("Pair", "low high")):
    def __new__(cls, middle): return super().__new__(cls, middle - 1, middle + 1)
class Span(typing.NamedTuple):
    start: int
    end: int = 9
    def size(self): return self.end - self.start
Span.__new__.__defaults__, PAIR, KEYS = (20,), Pair(5), frozenset({Key(1), Key(2)})
def f(n):
    try:
        Key(1).major = 2
    except dataclasses.FrozenInstanceError:
        @dataclass
        class Later(Order):
            more: int = 1
        return (Rush(), Rush().counted, Later().fees, Made(), Key(1) < Key(2), Key(2, 5) in KEYS,
            dataclasses.asdict(Order()), dataclasses.fields(Key)[1].metadata["unit"], PAIR,
            Span(1).size(), Span(1)._replace(end=2), copy.deepcopy(Order()),
            pickle.loads(pickle.dumps(Key(3))))
""",
    "types_and_annotations": """
import inspect, typing
from fractions import Fraction
T = typing.TypeVar("T")
@typing.runtime_checkable
class Sized(typing.Protocol):
    def size(self): ...
class Row(typing.TypedDict, total=False):
    name: str
class Box(typing.Generic[T]):
    held: "Inner"
    def size(self): return 1
class Inner: pass
class Numbers(Box[int], Sized): pass
def scaled(by: Fraction): pass
def f(n):
    return (isinstance(Box(), Sized), isinstance(n, Sized), Numbers().size(), Row(name="a"),
        Row.__optional_keys__, typing.get_type_hints(Box)["held"] is Inner, Box[str]().size(),
        inspect.signature(scaled).parameters["by"].annotation(1, n))
""",
    "function_state": """
import functools
RATE = 1
def counter(n, seen=[]):
    seen.append(n); counter.calls += 1
    return seen, counter.calls
counter.calls = 0
counter(1)
@functools.cache
def rate(kind, *, net=False): return RATE
@functools.lru_cache(maxsize=2, typed=True)
def bounded(n, by=1): return n * RATE
rate("a"), rate("b", net=True), bounded(2), bounded(3, by=2)
RATE, bounded.unit = 10, "m"
@functools.singledispatch
def show(value): return "any"
@functools.total_ordering
class Money:
    def __init__(self, n): self.n = n
    def __lt__(self, other): return self.n < other.n
    @functools.cached_property
    def worth(self): return self.n * RATE
    @functools.singledispatchmethod
    def add(self, other): return "any"
    @add.register
    def _(self, other: int): return "int"
    def times(self, by): return self.n * by
    twice = functools.partialmethod(times, 2)
show.register(Money, lambda value: "money")
WARM = Money(1)
WARM.worth; WARM.n = 2
def f(n):
    return (counter(n), rate("a"), rate("b", net=True), rate("c"), bounded(3, by=2), bounded(2),
        bounded(2.0), bounded.unit, show(WARM), show(1), WARM.worth, Money(n).worth, WARM.add(1),
        WARM.twice(), Money(3) > WARM)
""",
    "process_state": """
import builtins, contextvars, hashlib, queue, threading, weakref
from hashlib import sha256
class Node:
    lock, local, known = threading.RLock(), threading.local(), weakref.WeakValueDictionary()
ROOT, MODE, QUEUE = Node(), contextvars.ContextVar("mode", default=1), queue.Queue()
Node.local.depth, Node.known["root"], PARENT = 2, ROOT, weakref.ref(ROOT)
MODE.set(5), QUEUE.put(6)
def f(n):
    with Node.lock:
        return (Node.local.depth, Node.known["root"] is PARENT(), MODE.get(), QUEUE.queue[0],
            sha256(b"a").hexdigest())
""",
    "modules": """
import shelf.metric, shelf.settings
UNITS = {"metric": shelf.metric}
shelf.metric.SCALE, shelf.settings.RATE, KIND, LIMIT = 100, 7, shelf.settings.Kind, 4
del shelf.metric.OLD
def f(n):
    import shelf.settings as settings
    from shelf import lazy
    from shelf.settings import Kind
    return (getattr(UNITS["metric"], "SCALE", 1), hasattr(UNITS["metric"], "OLD"), settings.RATE,
        Kind is KIND, lazy.DOUBLE, globals().get("LIMIT"), eval("LIMIT + n"), shelf.metric.other)
""",
}
FILES = {
    "shelf/__init__.py": "",
    "shelf/metric.py": "SCALE, OLD = 10, 1\ndef __getattr__(name):\n"
    "    if name != 'other':\n        raise AttributeError(name)\n    return SCALE\n",
    "shelf/settings.py": "RATE = 1\nclass Kind: pass\nHIDDEN = 'hunter2'\n",
    "shelf/lazy.py": "from . import settings\nDOUBLE = 2 * settings.RATE\n",
}
