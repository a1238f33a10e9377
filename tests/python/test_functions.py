"""A function gives in the sandbox what it gives here."""

import abc
import enum
import functools
import importlib
import linecache
import logging
import math
import os
import re
import sys
import xml.etree.ElementTree
from collections import Counter, defaultdict, namedtuple
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from os import environ
from pathlib import Path
from random import random
from tomllib import loads
from typing import ClassVar, Generic, NamedTuple, NewType, TypeVar

import numpy as np
import pytest

from bondwork import BondworkError, Program
from bondwork._programs.outputs import error_of
from bondwork._python.shipping import pickling
from tests.python.running import call, output, prepared, refusal, sent

WEIGHTS = {"a": 2, "b": Fraction(1, 3)}
WORD = re.compile(r"[a-z]+")
STOP = frozenset({"a", "the", "of"})
INDEX = defaultdict(lambda: -1, one=1)
UNUSED = "a secret that no task reads"
T = TypeVar("T")
log = logging.getLogger(__name__)
Size = enum.IntEnum("Size", "SMALL LARGE")
Count = NewType("Count", int)
Pair = namedtuple("Pair", "left right", defaults=[7])


class Typed(NamedTuple):
    size: int = 3


class Colour(enum.Enum):
    RED = 1
    BLUE = 2

    def __init__(self, number):
        self.root = math.sqrt(number)


class Shape(abc.ABC):
    sides: ClassVar[int] = 0

    @abc.abstractmethod
    def area(self): ...

    def describe(self):
        return f"{type(self).__name__} of {self.area()} beside {UNIT.area()}"


@dataclass(frozen=True)
class Square(Shape):
    side: float
    tags: tuple = field(default_factory=tuple)

    def area(self):
        return self.side**2

    def describe(self):
        return super().describe().upper()


class Box(Generic[T]):
    class Lid:
        colour = Colour.BLUE

    def __init__(self, held: T):
        self.__held = held

    @property
    def held(self):
        return self.__held

    @staticmethod
    def triple(n):
        return 3 * n

    def __call__(self, n):
        return self.held + n


UNIT = Square(1)
Square.sides = 4


def doubling(function):
    @functools.wraps(function)
    def wrapper(*args, **options):
        return 2 * function(*args, **options)

    return wrapper


@doubling
def decorated(n, step=WEIGHTS["a"], *, key=lambda v: v + 1):
    return key(n) * step


@functools.lru_cache(maxsize=50)
def fibonacci(n):
    return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)


@contextmanager
def opened(n):
    yield n + 1


@functools.singledispatch
def kind_of(value):
    return "other"


@kind_of.register
def _(value: int):
    return "int"


def is_even(n):
    return n == 0 or is_odd(n - 1)


def is_odd(n):
    return n != 0 and is_even(n - 1)


def constants(n):
    log.debug("started")
    words = Counter(word for word in WORD.findall("the cat of a cat") if word not in STOP)
    return (
        words,
        str(n * WEIGHTS["b"]),
        INDEX["one"],
        INDEX["none"],
        datetime.strptime(f"200{n}", "%Y"),
    )


def classes(n: "Undefined") -> Path:  # noqa: F821
    shapes = Square(n).describe(), isinstance(UNIT, Square), Square.sides, Count(n) + Size.LARGE
    return shapes, Pair(n).right, Typed().size, Box.Lid.colour.root, Box(n).held


def libraries(n):
    import statistics

    try:
        import ujson as json
    except ImportError:
        import json
    with opened(n) as more:
        tag = xml.etree.ElementTree.fromstring("<a/>").tag
        return json.loads("[1]"), statistics.mean([n, more]), tag, kind_of(n), kind_of("")


def closures():
    total = 10

    def add(n):
        nonlocal total
        total += n

    def read(n):
        add(n)
        add(-n)
        return total if n == 0 else read(n - 1) + 1

    return read


def local_class(scale):
    class Base:
        def get(self):
            return scale

    @dataclass
    class Local(Base):
        n: int

        def get(self):
            return super().get() * self.n if self.n < 9 else Local(0).get()

    return lambda n: Local(n).get()


first, second = (lambda n: n + 1), (lambda n: n + 2)
if True:

    def indented(n):
        return """a
b""" + (indented(n - 1) if n else "")


@pytest.mark.parametrize(
    "function",
    [
        *(constants, classes, libraries, decorated, fibonacci, is_even, first, second, indented),
        *(closures(), local_class(4), Box(5), Box(6).__call__, Box.triple, math.factorial, str),
        functools.partial(decorated, step=7),
    ],
)
def test_a_function_travels_with_what_it_uses(function):
    assert call(function, 3) == function(3)


def test_only_what_is_used_leaves_the_machine(monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter2")

    def look(name):
        return environ.get(name), os.environ.get("GIVEN"), __file__, constants(1)[2]

    program = Program(look, env={"GIVEN": "yes"})
    token, given, file, one = call(program, "TOKEN")
    assert (token, given, one) == (None, "yes", 1) and file.endswith("test_functions.py")
    for private in UNUSED, "hunter2", str(Path(__file__).parents[2]), "def is_odd":
        assert private.encode() not in sent(program)


def test_helpers_come_from_the_users_files_without_the_rest_of_them(project):
    project(
        {
            "shop/__init__.py": "",
            "shop/rates.py": "import pytest\nVAT = 20\ndef gross(n):\n    return n + VAT\n",
            "shop/late.py": "from . import deep\nfrom .deep import TEN\n",
            "shop/deep.py": "TEN = 10\n",
            "loose/table.py": "A, B = 1, 2\n",
            "job.py": "import shop.rates\nfrom loose import table\n"
            "def price(n):\n    from shop.late import TEN\n"
            "    return shop.rates.gross(n), TEN, getattr(table, 'B')\n",
        }
    )
    job = importlib.import_module("job")
    assert call(job.price, 1) == (21, 10, 2)
    job.shop.rates.VAT = 5
    assert call(job.price, 1) == (6, 10, 2)
    project({"shop/deep.py": "TEN = 11\n"})
    assert call(job.price, 1) == (6, 11, 2)


def test_a_librarys_names_are_sent_as_its_public_ones():
    packed = pickling.Packing(lambda n: (loads, n), {}, (), anew=False).data()
    assert b"tomllib" in packed and b"_parser" not in packed


def test_annotations_that_stay_text_still_shape_a_dataclass(project):
    project(
        {
            "lazy.py": "from __future__ import annotations\n"
            "from dataclasses import KW_ONLY, dataclass, fields\nfrom typing import ClassVar\n"
            "@dataclass\nclass A:\n    a: Unknown\n    b: ClassVar[int] = 1\n"
            "    _: KW_ONLY\n    c: int = 2\n"
            "def shape(n):\n    return {each.name: each.kw_only for each in fields(A)}\n"
        }
    )
    assert call(importlib.import_module("lazy").shape) == {"a": False, "c": True}


def test_asking_again_costs_no_second_check_but_notices_a_change():
    table = [1]

    def total(n):
        return sum(table) + n

    assert prepared(total) is prepared(total)
    table.append(5)
    assert call(total, 1) == 7


def test_a_notebooks_latest_definitions_are_the_ones_sent(monkeypatch):
    notebook = {"__name__": "__main__", "_ih": [""]}

    def run(cell):
        """As IPython does."""
        name = f"/tmp/ipykernel_7/{len(notebook['_ih'])}.py"
        notebook["_ih"].append(cell)
        monkeypatch.setitem(linecache.cache, name, (0, None, cell.splitlines(True), name))
        exec(compile(cell, name, "exec", dont_inherit=True), notebook)

    main = type(sys)("__main__")
    vars(main).update(notebook)
    notebook = vars(main)
    monkeypatch.setitem(sys.modules, "__main__", main)
    run("from dataclasses import dataclass\n@dataclass\nclass Config:\n    rate: int = 2\n")
    run("def helper(n):\n    return n * Config().rate\n")
    run("def score(n):\n    return helper(n) + 1\n")
    assert call(notebook["score"], 5) == 11
    run("def helper(n):\n    return -n * Config().rate\n")
    run("@dataclass\nclass Config:\n    rate: int = 3\n")
    assert call(notebook["score"], 5) == -14
    timed = "def score(n):\n    return n\n"
    notebook["_ih"].append(f"get_ipython().run_cell_magic('time', '', {timed!r})")
    exec(compile(timed, "<timed exec>", "exec"), notebook)
    assert call(notebook["score"], 5) == 5


def test_what_a_function_prints_leaves_its_value_alone():
    def noisy(n):
        print("x" * 2000)
        os.write(1, b"raw\n#bondwork-python-1 value 2\n")
        sys.__stdout__.write("late")
        return [n]

    assert call(noisy, 1) == [1]


def test_a_function_reads_given_files_and_writes_its_own(project):
    project({"rates.txt": "3"})

    def report(n):
        kept = Path("report.txt").open("w")  # noqa: SIM115
        kept.write(str(n * int(Path("/rates").read_text())))
        Path("/tmp/scratch").write_text("gone")
        sys.kept = kept
        return sys.argv[1:]

    program = Program(report, args=["-v"], files={"rates": "rates.txt"})
    assert call(program, 2) == ["-v"]
    assert output(program, 2).files == {"report.txt": b"6"}


def test_an_exception_is_a_result_with_the_users_own_lines(project):
    project({"pkg/__init__.py": "", "pkg/sums.py": "\n\ndef ratio(n):\n    return 1 / n\n"})
    ratio = importlib.import_module("pkg.sums").ratio
    ended = output(lambda n: ratio(n), 0)
    line = sys._getframe().f_lineno - 1
    traceback = error_of(ended)
    assert ended.status == "exit-1" and traceback.endswith("ZeroDivisionError: division by zero")
    assert re.findall(r'File "(?:.*/python/)?(.*)", line (\d+)', traceback) == [
        ("test_functions.py", str(line)),
        ("pkg/sums.py", "4"),
    ]
    assert "return 1 / n" in traceback and "lambda n: ratio(n)" in traceback
    with pytest.raises(BondworkError, match="division by zero"):
        call(ratio, 0)


def endless(n):
    return endless(n)


def endless_through_c(n):
    return list(map(endless_through_c, [n]))


@pytest.mark.parametrize(
    ("function", "error"),
    [
        (endless, "RecursionError"),
        (endless_through_c, "RecursionError"),
        (lambda n: bytearray(2**30), "MemoryError"),
        (lambda n: sys.exit(0), "SystemExit: 0"),
        (lambda n: object(), "TypeError: the function's value cannot come back: the type object"),
    ],
)
def test_every_way_to_fail_has_a_traceback(function, error):
    assert error_of(output(function, 1)).rpartition("\n")[2].startswith(error)


def test_a_value_that_cannot_be_written_is_no_success():
    assert output(lambda n: os.close(1), 1).status == "exit-1"


def test_tasks_draw_apart():
    def draw(n):
        return random()

    assert call(draw, 1) == call(draw, 1) != call(draw, 2)


def test_what_cannot_run_is_refused_by_name(project):
    numbers = (n for n in ())

    def imports_late(n):
        import ujson

        return ujson

    def generator(n):
        yield n

    with Path(__file__).open() as source:
        nested = {"deep": [source]}
        assert refusal(lambda n: source.read()).startswith(
            "cannot send source, which <lambda> uses: it holds an open file"
        )
        assert refusal(lambda n: nested).startswith("cannot send nested, which")
    assert refusal(lambda n: (WORD, numbers, STOP)).startswith("cannot send numbers, which")
    assert refusal(imports_late) == (
        "imports_late needs the module ujson, which the runtime python lacks:"
        " the package ujson has compiled code, which cannot be sent"
    )
    assert refusal(lambda n: np.sqrt(n), runtime="python").endswith(
        "the module numpy, which the runtime python lacks: use the runtime python-scientific"
    )
    assert "the module bondwork," in refusal(lambda n: Program(n))
    assert "source cannot be found" in refusal(eval("lambda n: n"))
    assert "must take one argument" in refusal(lambda a, b: a)
    assert "or a generator" in refusal(generator)
    assert "input_as has no use" in refusal(Program(first, input_as="in"))
    assert "is taken by Python's runtime" in refusal(Program(first, files={"usr/x": b""}))


def test_a_file_that_was_edited_after_its_import_is_not_sent_in_its_place(project):
    project({"edited.py": "def f(n):\n    return n + 1\n"})
    edited = importlib.import_module("edited")
    project({"edited.py": "def f(n):\n    return n + 22\n"})
    assert "edited.py has changed since it was loaded" in refusal(edited.f)
    assert call(importlib.reload(edited).f, 1) == 23
