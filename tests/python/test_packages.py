"""Installed packages and the user's own data go along, and give what they give here."""

import importlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

from bondwork import BondworkError, Program
from bondwork._python.packages import choice, store
from bondwork._python.shipping import own_data, user_code
from tests.python.running import call, prepared, refusal, sent

ORDINARY = r"""
import datetime, importlib.metadata, random
import jinja2, markdown, simpy, yaml
from dateutil import parser, relativedelta, rrule, tz

PAGES = jinja2.Environment(loader=jinja2.DictLoader({"a": "{{ text|shout }} {{ n + 1 }}"}))
PAGES.filters["shout"], PAGES.autoescape = lambda text: text.upper(), True
START = datetime.datetime(2026, 3, 28, 12, tzinfo=tz.gettz("Europe/Lisbon"))
class Loader(yaml.SafeLoader): pass
Loader.add_constructor("!twice", lambda loader, node: 2 * int(node.value))

def queue(seed):
    world, dice, waits = simpy.Environment(), random.Random(seed), []
    desk = simpy.Resource(world, 1)
    def customer(arrival):
        yield world.timeout(arrival)
        with desk.request() as turn:
            yield turn
            waits.append(world.now - arrival)
            yield world.timeout(dice.random() * 3)
    for arrival in range(9):
        world.process(customer(arrival))
    world.run()
    return waits

def f(n):
    mondays = rrule.rrule(rrule.WEEKLY, parser.parse("3 Feb 2026"), count=n, byweekday=rrule.MO)
    return [
        queue(n),
        PAGES.get_template("a").render(text="<b>", n=n),
        str(START + relativedelta.relativedelta(days=n)), list(mondays),
        yaml.load("a: [!twice 4, 2020-01-02]", Loader), yaml.safe_dump({"b": [n, None]}),
        markdown.markdown("# A\n\n|a|\n|-|\n|*b*|", extensions=["tables", "toc"]),
        importlib.metadata.version("simpy"),
    ]

if __name__ == "__main__":
    print(f(int(input())))
"""
TOOL = {
    "tool/__init__.py": """
import importlib.metadata, importlib.resources, pathlib, pkgutil
try:
    from ._fast import speed
except ImportError:
    speed = "slow"
RATE, STRICT, HANDLERS, TABLE = 1, False, {"a": abs}, {"a": 1}
LIMIT = 5
class Scale:
    unit = "m"
    def read(self): return 1
def configure(limit):
    global LIMIT
    LIMIT = limit
def state(): return RATE, STRICT, TABLE, LIMIT, Scale.unit, Scale().read(), HANDLERS["a"](-2)
def look():
    import single
    from space.part import NAME
    import extra
    here = pathlib.Path(__file__).parent
    plugins = [each.load() for each in importlib.metadata.entry_points(group="tool")]
    return ((here / "data/a.txt").read_text(), NAME, single.ONE, extra.ONE, plugins, speed,
        importlib.resources.files("tool").joinpath("data/a.txt").read_text(),
        importlib.metadata.version("Tool.Kit"),
        [m.name for m in pkgutil.iter_modules([f"{here}/data"])])
""",
    "tool/data/a.txt": "text",
    "tool/data/inner.py": "",
    "tool/_fast.abi3.so": "",
}
NEEDS = [
    "single>=1",
    "space-part",
    'absent; sys_platform == "win32"',
    'extra; extra == "more"',
    'unused; extra == "more"',
]


@pytest.fixture
def install(project, monkeypatch):
    """Installs a distribution as `pip install --target` does."""
    Path("libs").mkdir()
    monkeypatch.syspath_prepend(Path("libs").absolute())

    def install(name, files, needs=(), **info):
        fields = [f"Name: {name}", "Version: 1.2", *(f"Requires-Dist: {each}" for each in needs)]
        texts = {"METADATA": "\n".join(fields)} | {k.replace("__", "."): v for k, v in info.items()}
        files = files | {f"{name}-1.2.dist-info/{file}": text for file, text in texts.items()}
        files[f"{name}-1.2.dist-info/RECORD"] = "".join(f"{path},,\n" for path in files)
        project({f"libs/{path}": text for path, text in files.items()})

    return install


@pytest.fixture
def tool(install):
    install("tool_kit", TOOL, NEEDS, direct_url__json='{"url": "https://me:hunter2@example.org"}')
    for name in "single", "extra", "unused":
        install(name, {f"{name}.py": f"ONE = '{name}'"})
    install("space_part", {"space/part/__init__.py": "NAME = 'part'"})
    install("space_other", {"space/other/__init__.py": ""})
    install("a_plugin", {"plug.py": "N = 7"}, entry_points__txt="[tool]\nseven = plug:N\n")
    return importlib.import_module("tool")


def packages_of(program):
    files = prepared(program).code.files
    return {path: blob for path, blob in files.items() if ".bondwork/packages/" in path}


def test_ordinary_packages_give_their_native_results_in_a_function_and_a_script(project):
    project({"job.py": ORDINARY})
    job = importlib.import_module("job")
    assert call(job.f, 3) == job.f(3)
    native = subprocess.run([sys.executable, "job.py"], input=b"3", capture_output=True, check=True)
    assert call("job.py", "3") == native.stdout


def test_what_a_library_has_wrapped_round_the_users_function_goes_along(project):
    project(
        {
            "job.py": "import pyparsing, toolz\n@toolz.curry\ndef add(a, b): return a + b\n"
            "NUMBER = pyparsing.Word('123').set_parse_action(lambda found: int(found[0]))\n"
            "def f(text): return add(1)(NUMBER.parse_string(text)[0])"
        }
    )
    assert call(importlib.import_module("job").f, "12") == 13


def test_a_package_goes_with_what_it_needs_and_no_more(tool):
    program = Program(lambda n: tool.look(), packages=["A-Plugin"])
    assert call(program) == tool.look()
    names = " ".join(packages_of(program))
    assert "unused" not in names and "other" not in names and ".so" not in names
    assert b"hunter2" not in sent(program)


def test_a_package_has_the_same_blobs_in_each_job(tool):
    first = packages_of(lambda n: tool.RATE)
    store._stored.clear()
    assert packages_of(lambda n: tool.state()) == first != {}


def test_changes_to_a_package_go_along(tool, project):
    project(
        {
            "job.py": "import tool\nfrom tool import TABLE, Scale\n"
            "tool.RATE, tool.STRICT, TABLE['b'] = 2, True, 2\ntool.configure(9)\n"
            "for name in ['unit']: setattr(Scale, name, 'cm')\n"
            "Scale.read = lambda self: 5\ndef f(n): return tool.state()"
        }
    )
    job = importlib.import_module("job")
    vars(tool)["HANDLERS"]["a"] = lambda n: n
    assert call(job.f) == job.f(0) == (2, True, {"a": 1, "b": 2}, 9, "cm", 5, -2)


def test_compiled_code_is_refused_by_its_packages_name(install, project):
    install("Hard_Core", {"hard/__init__.py": "from . import _c", "hard/_c.abi3.so": ""})
    install("soft", {"soft.py": "import hard"}, ["hard-core"])
    project({"job.py": "import soft"})
    assert "the package hard_core has compiled code" in refusal("job.py")
    assert "the package hard_core has compiled code" in refusal(Program(abs, packages=["hard"]))


def test_a_package_that_no_import_names_can_be_named(tool):
    def late(name):
        return importlib.import_module(name).ONE

    ready = prepared(late)
    with pytest.raises(BondworkError, match="name single with --package or packages="):
        ready.limits(lambda: [ready.encode("single")])
    assert call(Program(late, packages=["single"]), "single") == "single"
    assert call(Program(late, packages=["tool-kit[more]"]), "unused") == "unused"
    assert refusal(Program(late, packages=["absent"])) == "the package absent is not installed here"
    for unfit in "single", ["single>=1"], [1]:
        with pytest.raises(BondworkError, match="name"):
            Program(late, packages=unfit)


def test_packages_past_the_limit_are_refused(tool, monkeypatch):
    monkeypatch.setattr(store, "MAX_FILES", 5)
    assert "the limit is 5: the largest is tool_kit" in refusal(lambda n: tool.RATE)


def chosen(project, source):
    project({"job.py": source})
    return choice.choose(user_code.of_script(Path("job.py"), ()).wanted)


def test_the_runtime_follows_from_the_imports(project, install):
    install("arrays", {"arrays.py": ""}, ["numpy"])
    install("maybe", {"maybe.py": "try:\n    import numpy\nexcept ImportError:\n    pass"})
    runtimes = {
        source: chosen(project, f"import {source}").runtime.name
        for source in ("json", "yaml", "maybe", "numpy.linalg", "arrays", "statsmodels")
    }
    assert list(runtimes.values()) == 3 * ["python"] + 3 * ["python-scientific"]


def test_the_runtimes_copy_serves_only_if_it_is_the_same_or_is_built_in(project):
    found = chosen(project, "import numpy, simpy, jinja2")
    versions = {each.name: each.version for each in (*found.pure, *found.compiled)}
    kept, warnings = choice.split(
        found, {"numpy": "9.9", "simpy": "0.1", "jinja2": versions["jinja2"]}
    )
    assert "simpy" in (names := [each.name for each in kept]) and "jinja2" not in names
    assert len(warnings) == 1 and f"numpy 9.9 and you have {versions['numpy']}" in warnings[0]


OWN = {
    "src/rates/__init__.py": """
import importlib.metadata, importlib.resources, os, pathlib, pkgutil
FOLDER, NAME = pathlib.Path(__file__).parent / "data", os.path.dirname(__file__) + "/data/a.txt"
def by_constant(n): return (FOLDER / "a.txt").read_text(), open(NAME).read()
def by_name(n):
    return (importlib.resources.files("rates").joinpath("data/a.txt").read_text(),
        pkgutil.get_data(__name__, "data/a.txt"), importlib.metadata.version("rates"),
        [importlib.import_module(f"rates.{m.name}").N for m in pkgutil.iter_modules(__path__)])
def without_data(n): return n
""",
    "src/rates/plugin.py": "N = 4",
    "src/rates/data/a.txt": "the rate",
    "src/rates/.env": "hunter2",
    "src/rates/.git/config": "hunter2",
    "src/rates/data/server.pem": "hunter2",
    "src/rates/client_secrets.json": "hunter2",
    "src/rates/notes.txt": "hunter2 -----BEGIN PRIVATE KEY-----",
    "elsewhere.txt": "hunter2",
}


@pytest.fixture
def rates(project, install, monkeypatch):
    project(OWN)
    Path("src/rates/link.txt").symlink_to("../../elsewhere.txt")
    origin = f'{{"url": "{Path.cwd().as_uri()}", "dir_info": {{"editable": true}}}}'
    install("rates", {"rates.pth": "../src"}, direct_url__json=origin)
    monkeypatch.syspath_prepend(Path("src").absolute())
    return importlib.import_module("rates")


def test_the_users_package_takes_its_data_but_no_secret(rates, project):
    for function in rates.by_constant, rates.by_name:
        assert call(function, 1) == function(1)
        assert b"hunter2" not in sent(function) and str(Path.cwd()).encode() not in sent(function)
    assert b"the rate" not in sent(rates.without_data)
    assert call(Program(rates.by_constant, files={"rates/data/a.txt": b"x"})) == ("x", "x")
    project({"job.py": "import rates\nprint(rates.by_name(1))", "src/rates/data/a.txt": "new"})
    assert call("job.py") == f"{rates.by_name(1)}\n".encode()
    assert call(rates.by_constant) == ("new", "new")


def test_data_past_the_limit_stays_behind_with_a_warning(rates, monkeypatch, caplog):
    monkeypatch.setattr(own_data, "MAX_BYTES", 3)
    assert b"the rate" not in sent(rates.by_constant)
    assert "rates is not sent, since it has more than" in caplog.text
