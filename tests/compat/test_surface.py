"""All that was public in each release is still there."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
import requests

from bondwork._config.settings import SETTINGS
from tests.compat.surface import parameters
from tests.compat.versions import only
from tests.support.commands import ROOT
from tests.support.world import ROLES
from tools.release import FIRST, LAST, PYTHON

pytestmark = pytest.mark.slow


def python(environment, *words, **options):
    done = subprocess.run(
        [*PYTHON, *words], env=environment, capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def old(release):
    found = json.loads(python(release.environment(), Path(__file__).with_name("surface.py")))
    assert Path(found["home"]).is_relative_to(release.site())
    return found


@pytest.fixture(scope="module")
def new():
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    found = json.loads(python(environment, Path(__file__).with_name("surface.py")))
    assert Path(found["home"]) == ROOT / "bondwork/__init__.py"
    return found


def test_commands_and_flags(old, new):
    def listed(surface):
        return {(name, *flag) for name, own in surface["flags"].items() for flag in own.items()}

    assert len(old["flags"]) >= 15 and ("submit", "--max-lot", True) in listed(old)
    assert listed(old) - listed(new) == set()


def broken_calls(was, now):
    """How a call that fitted the parameters `was` could fail on, or mean less to, `now`."""
    by_name, faults = {each["name"]: each for each in now}, []
    for position, each in enumerate(was):
        name, kind = each["name"], each["kind"]
        heir = by_name.get(name)
        if kind.startswith("POSITIONAL"):
            placed = now[position] if position < len(now) else None
            fits = placed and placed["kind"] in (kind, "POSITIONAL_OR_KEYWORD")
            heir = placed if fits and (kind == "POSITIONAL_ONLY" or placed is heir) else None
        elif heir and heir["kind"] not in (kind, "POSITIONAL_OR_KEYWORD"):
            heir = None
        if heir is None:
            faults.append(f"{name} is gone or has moved")
        elif each["default"] not in (None, by_name.pop(heir["name"])["default"]):
            faults.append(f"{name} has another default")
    required = [e for e in by_name.values() if e["default"] is None and "VAR" not in e["kind"]]
    return faults or [f"{each['name']} is new and required" for each in required]


@pytest.mark.parametrize(
    ("now", "faults"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, []),
        (lambda b, a=1, *, c=2: 0, ["a is gone or has moved", "b is gone or has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b is gone or has moved"]),
        (lambda a, b=1: 0, ["c is gone or has moved"]),
        (lambda a, b=5, *, c=2: 0, ["b has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is new and required"]),
    ],
)
def test_a_change_that_breaks_a_call_is_noticed(now, faults):
    assert broken_calls(parameters(lambda a, b=1, *, c=2: 0), parameters(now)) == faults


def test_names_and_signatures(old, new):
    assert {"bondwork.Receipt.wage", "allocator.Shared.choose"} <= old["names"].keys()
    assert old["names"].keys() - new["names"].keys() == set()
    faults = {
        name: broken_calls(was, new["names"][name] or [])
        for name, was in old["names"].items()
        if was
    }
    assert {name: found for name, found in faults.items() if found} == {}


def test_the_contract(old, new):
    assert new["contract"] == old["contract"]


def test_fixtures(old, new, release, tmp_path, anvil):
    assert len(old["fixtures"]) >= 4 and set(old["fixtures"]) <= set(new["fixtures"])
    shutil.copy(release.source() / "examples/test_slash.py", tmp_path)
    flags = ("-p", "no:pytest-brownie", "--bondwork-node", "anvil", "--bondwork-rpc", anvil)
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    assert "1 passed" in python(environment, "-m", "pytest", *flags, cwd=tmp_path)


def test_every_setting_of_the_last_release_is_still_known():
    listing = "from bondwork._config.settings import SETTINGS; print(*SETTINGS)"
    assert (
        {"bundle", "runtime"}
        <= set(python(LAST.environment(), "-c", listing).split())
        <= set(SETTINGS)
    )


@only(FIRST)
def test_a_file_with_every_setting_of_the_release_serves_each_role(world, version, release):
    (world.folder / "password").write_text("")
    tables = {
        "": {
            **{"rpc": world.node.url, "escrow": world.escrow.address, "confirmations": 0},
            **{"poll": 0.05, "replace-after": 15, "max-fee": "200 gwei", "state-dir": "elsewhere"},
            **{"keystore": "unused.json", "password-file": "password", "host": "127.0.0.1"},
            **{"port": 0, "base-price": 1000, "fuel-price": 0, "max-fuel": 10**10, "workers": 1},
            **{"max-memory": "1 GiB", "max-input": "1 MiB", "max-output": "16 MiB"},
            "allow-function": ["upper-v1"],
        },
        "[client]": {
            **world.peers,
            **{"fuel": 10**6, "memory": "64 MiB", "output-size": 4096, "max-lot": 4},
            **{"challenge": 1, "budget": 2000, "max-spend": "1 ether", "dask": "tcp://unused"},
            **{"release-window": 900, "reveal-window": 900, "audit-window": 900},
        },
        "[server]": {
            **{"allow-auditor": [world.peers["auditor"]], "policy": "parallel", "alpha": 0.5},
            **{"beta": 0.5, "deposit": "0.5 ether", "min-window": 60, "max-window": 1000},
        },
    }
    listing = "from bondwork._settings import SETTINGS; print(*SETTINGS)"
    named = {name for table in tables.values() for name in table}
    assert named == set(python(release.environment(), "-c", listing).split())
    lines = ["version = 1"]
    for header, table in tables.items():
        lines += [header, *(f"{name} = {json.dumps(value)}" for name, value in table.items())]
    (world.folder / "bondwork.toml").write_text("\n".join(lines))
    (world.folder / "in.txt").write_text("hello")

    world.open()
    client = world.run("client", "submit", "upper-v1", "in.txt", "--json", rpc=None, escrow=None)
    assert client.json()["tasks"][0]["receipt"]["outcome"] == "matched"
    staking = requests.get(f"{world.peers['server']}/v1/offer").json()["staking"]
    assert (staking["min_window"], staking["max_window"]) == (60, 1000)


def shape(value, path=""):
    """The path and the kind of each value in some JSON."""
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in shape(item, f"{path}.{key}")}
    if isinstance(value, list):
        return {found for item in value for found in shape(item, f"{path}[]")}
    return {(path, "number" if type(value) in (int, float) else type(value).__name__)}


def answers(world, release):
    """What each command with --json prints, and what each route answers a stranger."""
    examples, own = release.source() / "examples", {"escrow": None}
    daemons = world.open()
    (world.folder / "later.txt").write_text("later")
    found = {"submit": world.submit(challenge=1).json()}
    for name, words, settings in (
        ("detach", ("submit", "upper-v1", "later.txt", "--detach"), world.peers),
        ("resume", ("submit", "--resume"), {}),
        ("status", ("status",), {}),
        ("recover", ("recover",), {}),
        ("deploy", ("deploy",), own),
        ("demo", ("demo", "--tasks", 2, "--clients", 1, "--rpc", world.node.url), own),
        ("plan", ("plan", examples / "tasks.csv", "--deposit", 600), {}),
        ("simulate", ("simulate", "--tasks", 20, "--groups", 2), {}),
        ("compare", ("simulate", "--tasks", 20, "--groups", 2, "--policy", "all"), {}),
        ("trace", ("simulate", "--trace", examples / "arrivals.csv"), {}),
    ):
        found[name] = world.run("client", *words, "--json", **settings).json()
    # A key that counts an outcome is there only if a draw brought that outcome about.
    found["status"]["tasks"].pop("paid", None)
    for role in ROLES[1:]:
        found[role] = requests.get(f"{world.peers[role]}/v1/offer").json()
        for route in ("inputs", "outputs"):
            answer = requests.post(f"{world.peers[role]}/v1/{route}", json={})
            found[f"{role} {route} {answer.status_code}"] = answer.json()
    for daemon in daemons:
        daemon.stop()
    return found


def test_json_keys_and_routes(world, version, release):
    with version("released"):
        old = shape(answers(world, release))
    assert {(".submit.tasks[].receipt.wage", "number"), (".server inputs 401.error", "str")} <= old
    assert old - shape(answers(world, release)) == set()
