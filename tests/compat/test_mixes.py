"""Parties of each release and of this code work with each other."""

from itertools import product

import pytest

from tests.compat.versions import WORDCOUNT, check_audited, counted, numbers, only
from tests.support.world import results
from tools.release import FIRST, LAST

pytestmark = pytest.mark.slow

VERSIONS = ("released", "new")
TEXT = "the same hash\nfrom each version\n"


def start(world, version, server, auditor, function="primes-v1"):
    with version(auditor):
        world.auditor(allow_function=function)
    with version(server):
        world.server(allow_function=function)


@pytest.mark.parametrize(("server", "auditor"), list(product(VERSIONS, repeat=2)))
def test_every_mix_settles_an_audited_task_as_a_match(world, version, server, auditor):
    start(world, version, server, auditor)
    # The release comes first, since this code migrates the client's state.
    for client in VERSIONS:
        with version(client):
            module = results(world.submit(TEXT + client, program=WORDCOUNT, challenge=1))
            function = results(world.submit("0 100", program="primes-v1", challenge=1))
        assert [(numbers(output), outcome) for output, outcome in module + function] == [
            (counted(TEXT + client), "matched"),
            ([25], "matched"),
        ]
        assert client == "new" or version.stored("client") == version.released

    check_audited(world, tasks=4)
    for role, name in (("server", server), ("auditor", auditor)):
        assert name == "new" or version.stored(role) == version.released


@only(LAST)
@pytest.mark.parametrize(("server", "auditor"), [VERSIONS, VERSIONS[::-1]])
def test_mixes_settle_audited_bundles_and_python(world, version, server, auditor):
    start(world, version, server, auditor, "upper-v1")
    (world.folder / "double.py").write_text("print(2 * int(input()))")
    for client in VERSIONS:
        inputs = [f"{client} {number}" for number in range(400)]
        with version(client):
            found = results(world.submit(*inputs, bundle=400, challenge=1))
        assert found == [(text.upper().encode(), "matched") for text in inputs]
    # This code may ship a newer runtime, but must run what the release's client sends.
    with version("released"):
        script = world.submit("21", program="double.py", challenge=1, state_dir=world.folder / "py")
        assert results(script) == [(b"42\n", "matched")]
    assert world.steps()["verdict"] == 3


@only(FIRST)
@pytest.mark.parametrize("old", ["server", "auditor"])
def test_a_released_party_is_refused_what_it_cannot_run_before_money_moves(world, version, old):
    start(world, version, *("released" if role == old else "new" for role in ("server", "auditor")))
    inputs = [f"{number}.txt" for number in range(400)]
    for name in inputs:
        (world.folder / name).write_text("0 100")
    for words, lacking in (
        (("primes-v1", *inputs, "--bundle", 400), "bundles"),
        # Too few to gain by a bundle, but the client asked for one.
        (("primes-v1", *inputs[:2], "--bundle", 400), "bundles"),
        ((WORDCOUNT, inputs[0], "--arg", "x"), "arguments"),
    ):
        refusal = world.run("client", "submit", *words, **world.peers).wait(1).err.splitlines()[-1]
        assert f"the {old}" in refusal and f"needs a newer Bondwork to take {lacking}" in refusal
    world.check({})
