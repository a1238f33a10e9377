"""What has changed since a definition ran is the same in the sandbox as here."""

import decimal
import importlib
import sys
from functools import partial
from pathlib import Path

import pytest

from bondwork import BondworkError
from tests.python.running import call, prepared, refusal

RULES = """
class Rule:
    {hook}
{decorator}
class Double(Rule):
    def go(self, n): return 2 * n
{decorator}
class Triple(Rule):
    def go(self, n): return 3 * n
"""
SOURCES = {
    "attributes": """
import collections, datetime, decimal, threading
class Config:
    rate, start = decimal.Decimal("0.1"), datetime.date(2020, 1, 1)
    table, lock = collections.defaultdict(int), threading.Lock()
Config.rate, Config.start = decimal.Decimal("0.25"), datetime.date(2026, 1, 1)
Config.table["a"] = 7
def f(n):
    with Config.lock:
        return Config.rate * n, Config.start, Config.table["a"]
""",
    "defaults": """
import dataclasses, typing
RATE, MISSING = 2, object()
@dataclasses.dataclass(slots=True)
class Price:
    rate: int = RATE
    tags: list = dataclasses.field(default_factory=list)
    def times(self, n=RATE, *, other=MISSING): return n * self.rate, self.tags, other is MISSING
    @staticmethod
    def plain(n=RATE): return n
class Pair(typing.NamedTuple):
    left: int = RATE
RATE = 5
def f(n): return Price().times(), Price.plain(), Pair().left, RATE
""",
    "branches": """
if True:
    class Mode: size, measure = 1, len
else:
    class Mode: size, measure = 2, abs
def f(n): return Mode.size, Mode.measure.__name__
""",
    "subclasses": RULES.format(hook="pass", decorator="")
    + "def f(n): return [rule().go(n) for rule in Rule.__subclasses__()]",
    "struct": """
import dataclasses, struct, typing
HEADER, Children = struct.Struct("<I"), typing.List["Node"]
@dataclasses.dataclass
class Node:
    children: Children
def f(n): return HEADER.pack(n), Node([]).children
""",
    "cached recursion": """
import functools
@functools.cache
def fibonacci(n): return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
def f(n): return fibonacci(400)
""",
}
REGISTRIES = {
    "a decorator": ("pass", "@rule", "def rule(cls):\n    ALL.append(cls)\n    return cls"),
    "a decorator with arguments": (
        "pass",
        "@rule(\n    'name',\n)\n@dataclasses.dataclass",
        "import dataclasses\ndef rule(name):\n    return lambda cls: ALL.append(cls) or cls",
    ),
    "a method": (
        "pass",
        "@shelf.add",
        "class Shelf:\n    def __init__(self): self.all = ALL\n"
        "    def add(self, cls): return self.all.append(cls) or cls\nshelf = Shelf()",
    ),
    "a hook": ("def __init_subclass__(cls): ALL.append(cls)", "", ""),
    "a hook of the class's": (
        "all = ALL\n    def __init_subclass__(cls): cls.all.append(cls)",
        "",
        "",
    ),
}


@pytest.fixture
def loaded(project):
    def load(source):
        project({"case.py": source})
        return importlib.import_module("case")

    return load


@pytest.mark.parametrize("name", SOURCES)
def test_the_value_is_the_one_here(loaded, name):
    function = loaded(SOURCES[name]).f
    assert call(function, 3) == function(3)


@pytest.mark.parametrize("name", REGISTRIES)
def test_a_registry_holds_each_class_once_whichever_is_reached_first(loaded, name):
    hook, decorator, before = REGISTRIES[name]
    case = loaded(
        f"ALL = []\n{before}{RULES.format(hook=hook, decorator=decorator)}"
        "def by_list(n): return [rule().go(n) for rule in ALL]\n"
        "def by_class(n, first=Triple): return by_list(n), first is ALL[1]\n"
    )
    assert call(case.by_list, 3) == [6, 9]
    by_class = case.by_class
    assert call(partial(lambda first, n: by_class(n), case.Triple), 3) == ([6, 9], True)


@pytest.mark.parametrize(
    "change", ["dataclasses.dataclass(cls)", "cls.go = lambda self, n, go=cls.go: -go(self, n)"]
)
def test_a_decorator_that_registers_and_also_changes_a_class_is_refused(loaded, change):
    case = loaded(
        f"import dataclasses\nALL = []\ndef rule(cls):\n    {change}\n    ALL.append(cls)\n"
        f"    return cls\n{RULES.format(hook='pass', decorator='@rule')}"
    )
    assert "cannot send Double: one decorator both" in refusal(lambda n: case.Double().go(n))


def test_a_method_that_a_notebook_reloads_in_place_is_sent_as_it_is_now(loaded, project):
    source = "class A:\n    def go(self, n): return n * 2\ndef f(n): return A().go(n)\n"
    case = loaded(source)
    assert call(case.f, 3) == 6
    project({"case.py": (source := "\n\n" + source.replace("* 2", "* 50"))})
    exec(compile(source, case.__file__, "exec"), fresh := {})
    case.A.go.__code__ = fresh["A"].go.__code__
    assert call(case.f, 3) == case.f(3) == 150


def test_a_class_with_no_method_is_not_taken_from_an_edited_file(loaded, project):
    source = (
        "import dataclasses, enum\n@dataclasses.dataclass\nclass A:\n    a: int = 1\n"
        "class B:\n    b: int = 1\nclass C(enum.Enum):\n    X = 1\n"
    )
    case = loaded(source)
    project({"case.py": source.replace("= 1", "= 200").replace("b:", "other:")})
    assert call(lambda n: case.A().a) == 1
    assert "case.py has changed since it was loaded" in refusal(lambda n: case.B.b)
    assert "case.py has changed since it was loaded" in refusal(lambda n: case.C.X.value)


def test_a_module_that_would_be_loaded_anew_is_warned_of_if_that_matters(loaded, project, caplog):
    project({"shapes.py": "SCALE = 1\nclass Shape: pass\n"})
    case = loaded(
        "import shapes\ndef scale(n):\n    from shapes import SCALE\n    return SCALE\n"
        "def both(n, kind=shapes.Shape):\n    from shapes import Shape\n    return Shape is kind\n"
    )
    assert call(case.scale) == 1 and "loaded anew" not in caplog.text
    prepared(case.both)
    assert "both imports shapes as it runs" in caplog.text and "its classes" in caplog.text
    case.shapes.SCALE = 10
    prepared(lambda n: case.scale(n))
    assert "the change to SCALE is lost" in caplog.text


def depth(n):
    return n and 1 + depth(n - 1)


def test_the_interpreters_settings_go_along():
    def function(n):
        return decimal.Decimal(2) / n, depth(3000), len(str(10**5000))

    limit, digits = sys.getrecursionlimit(), sys.get_int_max_str_digits()
    try:
        sys.setrecursionlimit(5000)
        sys.set_int_max_str_digits(0)
        with decimal.localcontext(prec=3, rounding=decimal.ROUND_DOWN):
            assert call(function, 3) == (decimal.Decimal("0.666"), 3000, 5001)
    finally:
        sys.setrecursionlimit(limit)
        sys.set_int_max_str_digits(digits)


def test_what_a_trial_shows_can_never_work_is_refused():
    ready = prepared(lambda n: Path())
    with pytest.raises(BondworkError, match="value cannot come back"):
        ready.limits(lambda: [ready.encode(1)])
