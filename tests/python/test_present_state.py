"""What has changed since a definition ran is the same in the sandbox as here."""

import calendar
import copy
import copyreg
import csv
import decimal
import importlib
import json
import logging
import math
import subprocess
import sys
import warnings
from fractions import Fraction
from functools import partial
from unittest import mock

import numpy as np
import pytest

from bondwork import BondworkError
from bondwork._programs.outputs import log_of
from bondwork._python.guest.codec import Names
from bondwork._python.shipping import user_code
from tests.python.loaded_cases import CASES, FILES
from tests.python.running import call, output, prepared, refusal, sent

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


def outcomes(functions, n):
    found = {}
    for name, function in functions.items():
        try:
            found[name] = repr(function(n))
        except Exception as error:
            found[name] = f"it raised {error!r}"
    return found


@pytest.mark.parametrize("runtime", ["python", "python-3.12"])
def test_each_value_is_the_one_here(project, runtime):
    cases = {name.replace(" ", "_"): source for name, source in (SOURCES | CASES).items()}
    project(FILES | {f"case_{name}.py": source for name, source in cases.items()})
    every = partial(outcomes, {name: importlib.import_module(f"case_{name}").f for name in cases})
    assert b"hunter2" not in sent(every, runtime=runtime)
    there, here = call(every, 3, runtime=runtime), every(3)
    assert "it raised" not in str(here)
    for name in cases:
        assert (name, there[name]) == (name, here[name])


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
def test_a_decorator_may_both_register_and_change_a_class(loaded, change):
    case = loaded(
        f"import dataclasses\nALL = []\ndef rule(cls):\n    {change}\n    ALL.append(cls)\n"
        f"    return cls\n{RULES.format(hook='pass', decorator='@rule')}"
        "def f(n): return [rule().go(n) for rule in ALL], Double() == Double()"
    )
    assert call(case.f, 3) == case.f(3)


def test_a_method_that_a_notebook_reloads_in_place_is_sent_as_it_is_now(loaded, project):
    source = "class A:\n    def go(self, n): return n * 2\ndef f(n): return A().go(n)\n"
    case = loaded(source)
    assert call(case.f, 3) == 6
    project({"case.py": (source := "\n\n" + source.replace("* 2", "* 50"))})
    exec(compile(source, case.__file__, "exec"), fresh := {})
    case.A.go.__code__ = fresh["A"].go.__code__
    assert call(case.f, 3) == case.f(3) == 150


def test_a_class_that_is_defined_again_is_another_but_sends_the_same(loaded):
    case = loaded("class Point:\n    x = 1\ndef f(n): return Point")
    first, data, _kept = prepared(case.f), sent(case.f), case.Point
    assert prepared(case.f) is first
    importlib.reload(case)
    assert prepared(case.f) is not first and sent(case.f) == data


def test_a_class_is_not_taken_from_an_edited_file(loaded, project):
    source = (
        "import dataclasses, enum\n@dataclasses.dataclass\nclass A:\n    a: int = 1\n"
        "class B:\n    b: int = 1\nclass C(enum.Enum):\n    X = float(1)\n"
    )
    case = loaded(source)
    project({"case.py": source.replace("1", "200").replace("b:", "other:")})
    assert call(lambda n: (case.A().a, case.B.b, case.C.X.value)) == (1, 1, 1)


@pytest.mark.parametrize(
    ("body", "old", "new"),
    [
        ("if n:\n        n += 1\n        n *= 2\n    print()", "        n *= 2", "    n *= 2"),
        ("class A:\n        rate = 1\n    return A.rate", "1", "22"),
        ("return (lambda a, b: a)(1, b=2)", "a, b:", "a, *, b:"),
    ],
)
def test_even_a_small_edit_to_a_function_is_noticed(loaded, project, body, old, new):
    case = loaded(source := f"def f(n):\n    {body}\n")
    project({"case.py": source.replace(old, new)})
    assert (
        refusal(case.f) == "cannot send f: case.py has changed since it was loaded: load it again"
    )


def test_an_imported_module_that_cannot_be_sent_is_loaded_anew_with_a_warning(
    loaded, project, caplog
):
    project({"numbered.py": "NUMBERS = (n for n in [5])\n"})
    case = loaded(
        "import numbered\ndef f(n):\n    from numbered import NUMBERS\n    return [*NUMBERS]"
    )
    assert call(case.f) == [5]
    assert "loaded anew" in caplog.text and "cannot send numbered.NUMBERS, which f" in caplog.text


def test_a_class_in_such_a_module_keeps_an_attribute_that_cannot_be_sent(loaded, project):
    project({"numbered.py": "class A:\n    numbers = (n for n in [5])\n"})
    case = loaded("import numbered\ndef f(n):\n    from numbered import A\n    return [*A.numbers]")
    assert call(case.f) == [5]


def test_an_import_in_a_function_sends_only_what_it_names(loaded, project):
    source = "KEY = 'hunter2'\ndef log_in(): return KEY\ndef double(n): return 2 * n"
    project({"tools_of_mine.py": source})
    case = loaded(
        "import tools_of_mine\n"
        "def f(n):\n    from tools_of_mine import double\n    return double(n)"
    )
    assert call(case.f, 3) == 6 and b"hunter2" not in sent(case.f)


def test_what_cannot_be_carried_is_refused_by_its_name(loaded):
    case = loaded("numbers = (n for n in [1])\ndef f(n): return numbers")
    assert refusal(case.f).startswith("cannot send numbers, which f uses: ")
    with mock.patch("math.floor"):
        assert "cannot send the change to math.floor," in refusal(lambda n: math.floor(n))


def test_a_compiled_template_is_refused_by_its_variable(loaded):
    case = loaded(
        "import jinja2\nPAGE = jinja2.Template('{{ n }}')\ndef f(n): return PAGE.render()"
    )
    assert refusal(case.f).startswith("cannot send PAGE, which f uses: it holds code that was")


def test_an_attribute_that_cannot_be_sent_fails_only_the_task_that_reads_it(loaded, caplog):
    case = loaded(
        "import logging, sqlite3\nclass A:\n"
        "    rates = [2]\n"
        "    link, handler = sqlite3.connect(':memory:'), logging.FileHandler('log')\n"
        "    links = [rates, link]\n    def go(self, n): return n * self.rates[0]\n"
        "class B(A):\n    links = A.links\n"
        "def f(n): return B().go(n)\ndef g(n): return getattr(A(), 'link', None)"
    )
    assert call(case.f, 3) == 6 and not caplog.text
    with pytest.raises(BondworkError, match="RuntimeError: Bondwork cannot send link, which A"):
        call(case.g, 3)
    assert "cannot send link, which A uses" in caplog.text


def test_a_patch_to_the_standard_library_goes_along(monkeypatch):
    def function(n):
        return math.sqrt(n), json.dumps([n]), str(Fraction(1, n)), round(n / 7), json.loads("1")

    root, dumps = math.sqrt, json.dumps
    plain = call(function, 4)
    with monkeypatch.context() as patch:
        patch.setattr(math, "sqrt", lambda n: -root(n))
        patch.setattr(Fraction, "__str__", lambda self: f"{self.numerator} in {self.denominator}")
        patch.setattr(json, "dumps", lambda value, **options: f" {dumps(value, **options)}")
        assert call(function, 4) == function(4) != plain
    assert call(function, 4) == plain


def test_a_dependency_that_raises_the_recursion_limit_does_not_change_the_users():
    script = """
import sys
class Raising:
    def find_spec(self, name, *_):
        if name == "eth_account":
            sys.setrecursionlimit(100_000)
sys.meta_path.insert(0, Raising())
sys.setrecursionlimit(1234)
from bondwork import Executor
print("eth_account" in sys.modules, sys.getrecursionlimit())
"""
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert shown.split() == [b"True", b"1234"]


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


def test_what_calls_have_set_in_the_standard_library_goes_along(monkeypatch, request):
    class Handle:
        pass

    def function(line):
        try:
            warnings.warn("unsure", stacklevel=1)
        except UserWarning:
            rows = [*csv.reader([line], "piped")]
            return rows, calendar.monthcalendar(2026, 2)[0], copy.copy(Handle())
        return None

    csv.register_dialect("piped", delimiter="|")
    request.addfinalizer(partial(csv.unregister_dialect, "piped"))
    calendar.setfirstweekday(calendar.SUNDAY)
    request.addfinalizer(partial(calendar.setfirstweekday, calendar.MONDAY))
    monkeypatch.setitem(copyreg.dispatch_table, Handle, lambda _: (str, ("copied",)))
    with warnings.catch_warnings(action="error"):
        assert call(function, "a|b") == function("a|b") == ([["a", "b"]], [*range(1, 8)], "copied")


def test_the_levels_of_loggers_decide_what_the_log_has(caplog):
    chatty, quiet = logging.getLogger("chatty"), logging.getLogger("quiet")

    def function(n):
        chatty.debug("left out")
        chatty.info("kept")
        quiet.warning("left out")

    caplog.set_level(logging.INFO)
    caplog.set_level(logging.ERROR, "quiet")
    assert log_of(output(function, 1).data) == "kept\n"


def test_telling_numpy_to_raise_gets_a_warning():
    def inside(n):
        with np.errstate(divide="raise"):
            return np.log(n)

    def outside(n):
        return np.log(n)

    def warnings_for(function):
        return "".join(user_code.of_function(function, (), Names()).warnings)

    assert "cannot raise FloatingPointError" in warnings_for(inside) and not warnings_for(outside)
    with np.errstate(all="raise"):
        assert warnings_for(outside) == warnings_for(inside)


def test_what_a_trial_shows_can_never_work_is_refused():
    ready = prepared(lambda n: object())
    with pytest.raises(BondworkError, match="value cannot come back"):
        ready.limits(lambda: [ready.encode(1)])
