"""A release is killed with a task open at each step, and this code finishes the task."""

import json
import subprocess

import pytest

from bondwork._protocol.events import Released
from tests.compat.versions import WORDCOUNT, check_audited, counted, numbers, only
from tests.support.processes import is_gone, until
from tests.support.proxy import asking, estimating, sending
from tests.support.tampering import corrupting
from tests.support.world import HOUR, ROLES, Gate, results
from tools.release import FIRST, LAST, PYTHON

pytestmark = pytest.mark.slow

TEXT = "one task\nacross two versions\n"
INPUTS, OUTPUTS = "/v1/inputs", "/v1/outputs"

# Where each step holds the release: the proxy, the request, and whether it gets through first.
STEPS = {
    "waiting unsent": ("rpc", "client", lambda r: r.method == "eth_getLogs", False),
    "drafted": ("rpc", "client", estimating("submit"), False),
    "submit in the outbox": ("rpc", "client", sending("submit"), False),
    "submit mined unseen": ("rpc", "client", sending("submit"), True),
    "submitted": ("http", "server", asking(INPUTS), False),
    "computed": ("rpc", "server", estimating("release"), False),
    "release in the outbox": ("rpc", "server", sending("release"), False),
    "released": ("http", "server", asking(OUTPUTS), False),
    "reveal in the outbox": ("rpc", "client", sending("reveal"), False),
    "revealed": ("rpc", "client", sending("reveal"), True),
    "audited": ("rpc", "auditor", estimating("verdict"), False),
    "verdict in the outbox": ("rpc", "auditor", sending("verdict"), False),
    "ended with its output owed": ("http", "auditor", asking(OUTPUTS), False),
}


def deaf_to_inputs(request):
    return None if request.path == INPUTS else request.forward()


def upgrade(world, version, *traps):
    """Kill every party of the release, and start this code's server and auditor on their state."""
    for command in world.commands:
        command.stop()
    for trap in traps:
        trap.cut()
    assert [version.stored(role) for role in ROLES] == [version.released] * 3
    world.open()


def resume(world):
    return world.run("client", "submit", "--resume", "--json")


def each_step():
    """The ways to pick a job up take turns, and the deep tier has those that are left out."""
    for number, step in enumerate(STEPS):
        for turn, way in enumerate(("the same command", "--resume")):
            for release, every in ((FIRST, 2), (LAST, 4)):
                marks = [pytest.mark.deep] * bool((number + turn) % every)
                yield pytest.param(
                    release, step, way, marks=marks, id=f"{release.commit}-{step}-{way}"
                )


@pytest.mark.parametrize(("release", "step", "way"), list(each_step()), indirect=["release"])
def test_an_open_task_is_finished(world, version, step, way):
    kind, role, request, after = STEPS[step]
    trap = getattr(world, kind)[role].trap(request, after)
    if step == "revealed":
        world.http["auditor"].fault = deaf_to_inputs
    if step == "ended with its output owed":
        world.http["server"].fault = corrupting
    with version("released"):
        world.open()
        client = world.submit(TEXT, program=WORDCOUNT, challenge=1)
    trap.wait()
    until(lambda: ": 1 task," in client.err)
    upgrade(world, version, trap)
    # A party that had the input must find it in its own state.
    place = list(STEPS).index
    if place(step) >= place("computed") and step != "ended with its output owed":
        world.http["server"].fault = deaf_to_inputs
    if step == "revealed":
        world.http["auditor"].heal()
    elif place(step) >= place("audited"):
        world.http["auditor"].fault = deaf_to_inputs

    # The challenge is not repeated: it was saved with the job.
    client = resume(world) if way == "--resume" else world.submit(TEXT, program=WORDCOUNT)
    ((output, outcome),) = results(client)
    assert (numbers(output), outcome) == (counted(TEXT), "matched")
    check_audited(world)
    assert version.stored("client") >= 2


@only(LAST)
@pytest.mark.parametrize("job", ["bundle", "python"])
@pytest.mark.parametrize("step", ["submitted", "computed", "released", "audited"])
def test_an_open_bundle_or_python_job_is_finished(world, version, step, job):
    (world.folder / "upper.py").write_text("print(input().upper(), end='')")
    inputs, settings = [f"item {number}" for number in range(400)], {"bundle": 400}
    if job == "python":
        inputs, settings = inputs[:1], {"program": "upper.py"}
    kind, role, request, after = STEPS[step]
    if (job, step) == ("bundle", "released"):
        request = asking("/v1/items")
    trap = getattr(world, kind)[role].trap(request, after)
    with version("released"):
        world.open()
        world.submit(*inputs, challenge=1, **settings)
    trap.wait()
    upgrade(world, version, trap)
    if step != "submitted":
        world.http["server"].fault = deaf_to_inputs

    assert results(resume(world)) == [(text.upper().encode(), "matched") for text in inputs]
    assert world.steps() == {"submit": 1, "release": 1, "reveal": 1, "verdict": 1}
    assert len(world.events(Released)[0].release.claims) == 1


@pytest.mark.parametrize("role", ["server", "auditor"])
def test_an_input_that_was_delivered_and_not_yet_computed_is_computed(world, version, role):
    gate = Gate(world.folder)
    revealing = world.rpc["client"].trap(sending("reveal")) if role == "auditor" else None
    with version("released"):
        world.open()
        world.submit(gate.input, program="gate-v1", challenge=1)
    if revealing:
        gate.open()
        revealing.wait()
        gate.close()
        revealing.let_through()
    worker = gate.worker()
    world.http[role].fault = deaf_to_inputs
    upgrade(world, version)
    until(lambda: is_gone(worker))
    gate.open()

    assert results(resume(world)) == [(b"through", "matched")]
    check_audited(world)


def test_a_result_that_was_not_collected_needs_no_peer(world, version):
    with version("released"):
        world.open()
        _, trap = world.submit_up_to("auditor", sending("verdict"), "hello", challenge=1)
    (in_the_way := world.folder / "out/hello.txt.out").mkdir()
    trap.let_through()
    world.commands[-1].wait(1)
    in_the_way.rmdir()
    for command in world.commands:
        command.stop()

    (job,) = world.run("client", "status", "--json").json()["jobs"]
    assert results(world.run("client", "submit", "--resume", job, "--json")) == [
        (b"HELLO", "matched")
    ]
    assert world.run("client", "status", "--json").json()["jobs"] == []
    check_audited(world)


def test_jobs_that_are_collected_detached_and_left_by_a_program_share_one_state(
    world, version, release
):
    program = (
        "import bondwork\n"
        "executor = bondwork.Executor(challenge=1)\n"
        "next(executor.map('upper-v1', ['taken', 'left']))\n"
        "executor.shutdown()\n"
    )
    settings = {
        "rpc": world.rpc["client"].url,
        "escrow": world.escrow.address,
        "private_key": world.wallets["client"].account.key.hex(),
        "state_dir": version.state,
        **world.peers,
    }
    variables = {f"BONDWORK_{name.upper()}": str(value) for name, value in settings.items()}
    (world.folder / "later.txt").write_text("later")
    with version("released"):
        world.open()
        assert results(world.submit("first", challenge=1)) == [(b"FIRST", "matched")]
        subprocess.run([*PYTHON, "-c", program], env=release.environment() | variables, check=True)
        trap = world.rpc["server"].trap(sending("release"))
        words = ("submit", "upper-v1", "later.txt", "--detach")
        world.run("client", *words, **world.peers, challenge=1).wait()
    trap.wait()
    upgrade(world, version, trap)

    found = results(resume(world))
    assert {(b"LEFT", "matched"), (b"LATER", "matched")} <= set(found)
    assert (b"FIRST", "matched") not in found
    assert results(world.submit("new", challenge=1)) == [(b"NEW", "matched")]
    check_audited(world, tasks=5)


def test_a_task_whose_server_is_gone_is_refunded(world, version):
    trap = world.http["server"].trap(asking(INPUTS))
    with version("released"):
        world.open()
        world.submit()
    trap.wait()
    for command in world.commands:
        command.stop()
    trap.cut()
    world.idle(HOUR + 60)
    world.mine()

    assert results(resume(world), status=1) == [(None, "refunded")]
    world.check({"submit": 1, "refund": 1})


@pytest.mark.parametrize("mined", [False, True])
def test_an_interrupted_fund_is_not_sent_twice(world, version, mined):
    trap = world.rpc["client"].trap(sending("fund"), after=mined)
    with version("released"):
        fund = world.run("client", "fund", 777)
    trap.wait()
    fund.kill()
    trap.cut()
    world.run("client", "fund", 777).wait()
    world.check({"fund": 1}, funded=777)


def test_an_escrow_that_the_release_deployed_and_recorded_is_found_and_trusted(world, version):
    with version("released"):
        address = world.run("client", "deploy", "--json", escrow=None).json()["escrow"]
    recorded = json.loads((world.folder / "deployments.json").read_text())
    world.run("client", "fund", 777, escrow=None).wait()
    status = world.run("client", "status", "--json", escrow=None).json()
    assert (status["escrow"], status["free"], recorded["version"]) == (address, 777, 1)


@only(FIRST)
def test_no_state_is_migrated_under_a_running_party_of_the_release(world, version):
    with version("released"):
        daemons = world.open()
        client, trap = world.submit_up_to("client", sending("reveal"), challenge=1)

    assert "an older Bondwork is still using" in resume(world).wait(1).err
    # With no `world.server()`, which would take over the running one's proxy.
    usual = {"port": 0, "allow_auditor": world.http["auditor"].url}
    for role in ("server", "auditor"):
        assert f"another {role} is running" in world.run(role, role, **usual).wait(1).err
    assert [version.stored(role) for role in ROLES] == [version.released] * 3

    trap.let_through()
    assert results(client) == [(b"HELLO", "matched")]
    assert all(daemon.is_running for daemon in daemons)
    check_audited(world)

    assert results(resume(world)) == []
    with version("released"):
        assert "needs a newer Bondwork" in resume(world).wait(1).err
