import io
import zipfile

import pytest

from bondwork import Program
from bondwork._programs.outputs import error_of
from tests.python.running import call, output, refusal, sent

ADD = 'import sys\nprint("Σ", sum(map(int, sys.stdin.read().split())))\n'


@pytest.mark.parametrize(
    "saved",
    [
        ADD.encode(),
        ADD.replace("\n", "\r\n").encode("utf-8-sig"),
        ADD.replace("\n", "\r\n").encode("utf-16"),
        f"# coding: cp1253\n{ADD}".encode("cp1253"),
    ],
)
def test_a_script_reads_stdin_and_writes_stdout_however_it_was_saved(project, saved):
    project({"add.py": saved})
    assert call("add.py", "1 2\r\n3") == "Σ 6\n".encode()


def test_a_script_gets_its_siblings_arguments_variables_and_files(project):
    project(
        {
            "app/main.py": "import os, sys, statistics\nfrom pathlib import Path\n"
            "from lib.words import shout\n"
            "if __name__ == '__main__':\n"
            "    data = Path(__file__).parent / 'data/a.txt'\n"
            "    print(sys.argv, os.environ['N'], data.read_text(), statistics.MINE)\n"
            "    Path('out').mkdir()\n"
            "    Path('out/loud').write_text(shout(open('in.txt').read()))\n",
            "app/lib/__init__.py": "",
            "app/lib/words.py": "def shout(text):\n    return text.upper()\n",
            "app/statistics.py": "MINE = True\n",
            "app/private.py": "PASSWORD = 'hunter2'\n",
            "data/a.txt": "given",
        }
    )
    program = Program(
        "app/main.py", args=["-n", "a b"], env={"N": "1"}, files={"data": "data"}, input_as="in.txt"
    )
    ended = output(program, "hi")
    assert ended.data == b"['main.py', '-n', 'a b'] 1 given True\n"
    assert ended.files == {"out/loud": b"HI"}
    assert b"hunter2" not in sent(program)


def test_a_script_ends_as_it_would_under_python(project):
    project(
        {
            "ends.py": "import atexit, sys, zipfile\natexit.register(print, 'last')\n"
            "log = open('log', 'w')\nlog.write('unclosed')\n"
            "archive = zipfile.ZipFile('a.zip', 'w')\narchive.writestr('a', 'b')\nsys.exit(3)\n"
        }
    )
    ended = output("ends.py")
    assert (ended.status, ended.data, ended.files["log"]) == ("exit-3", b"last\n", b"unclosed")
    assert zipfile.ZipFile(io.BytesIO(ended.files["a.zip"])).read("a") == b"b"


def test_a_scripts_exception_follows_what_it_printed(project):
    project({"fails.py": "print('so far')\nint(input())\n"})
    ended = output("fails.py", "x")
    assert ended.status == "exit-1" and ended.data.startswith(b"so far\nTraceback")
    assert error_of(ended).splitlines()[1:3] == [
        '  File "fails.py", line 2, in <module>',
        "    int(input())",
    ]


def test_a_script_may_use_syntax_that_the_client_lacks(project):
    project({"new.py": "import mine\ntype N = int\nprint(mine.A)\n", "mine.py": "A = 1"})
    assert call("new.py") == b"1\n"


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import helper", "bad.py needs the module absent, which the runtime python lacks"),
        ("def main():\n    import ssl", "bad.py needs the module _ssl,"),
        ("from math import cube", "cannot import name 'cube' from 'math'"),
        ("\nprint(", "SyntaxError: '(' was never closed (bad.py, line 2)"),
        ("from . import helper", "has no package around it"),
        (b"print('\xe9')", "bad.py is not UTF-8"),
    ],
)
def test_a_script_that_cannot_run_is_refused(project, source, reason):
    project({"bad.py": source, "helper.py": "import absent"})
    assert reason in refusal("bad.py")


def test_a_script_may_call_exit(project):
    project({"ends.py": "print('early')\nexit()\nprint('late')\n"})
    assert call("ends.py") == b"early\n"


@pytest.mark.parametrize(
    ("added", "folder"),
    [
        ("os.path.join(os.path.dirname(__file__), 'lib')", "app/lib"),
        ("os.path.dirname(os.path.dirname(os.path.abspath(__file__)))", "."),
        ("str(Path(__file__).resolve().parent.parent / 'src')", "src"),
        ("'..'", "."),
    ],
)
def test_a_script_gets_the_modules_in_a_folder_that_it_adds_to_its_path(project, added, folder):
    start = f"import os, sys\nfrom pathlib import Path\nsys.path.insert(0, {added})\n"
    project({"app/main.py": f"{start}import util\nprint(util.A)", f"{folder}/util.py": "A = 1"})
    assert call("app/main.py") == b"1\n"


@pytest.mark.parametrize("link", ["[chain]", "(chain,)", "{1: chain}", "Node(chain)"])
def test_a_long_chain_of_objects_is_freed(project, link):
    node = "class Node:\n    def __init__(self, rest): self.rest = rest\n"
    loop = f"chain = None\nfor _ in range(100_000): chain = {link}\n"
    project({"chain.py": f"{node}{loop}del chain\nprint('freed')"})
    assert call("chain.py") == b"freed\n"


@pytest.mark.parametrize(
    "work", ["repr(nested)", "json.dumps(nested)", "pickle.dumps(nested)", "Endless().name", "f(1)"]
)
def test_recursion_through_c_ends_in_an_exception_before_any_stack_runs_out(project, work):
    project(
        {
            "deep.py": "import json, pickle, sys\nsys.setrecursionlimit(10**6)\nnested = []\n"
            "for _ in range(200_000):\n    nested = [nested]\n"
            "class Endless:\n    def __getattr__(self, name):\n        return getattr(self, name)\n"
            "def f(n):\n    return sorted([n, n], key=f)\n"
            f"try:\n    {work}\nexcept RecursionError:\n    print('caught')\n"
        }
    )
    assert call("deep.py") == b"caught\n"
