"""Python jobs cross between the last release and this code."""

import pytest

from tests.compat.versions import only
from tests.support.world import results
from tools.release import LAST

pytestmark = pytest.mark.slow

SCRIPT = "import sys\nprint(2 * int(input()), sys.version_info.minor)"


@only(LAST)
@pytest.mark.parametrize("old", ["server", "auditor"])
def test_the_default_runtime_runs_without_images_where_a_party_lacks_them(world, version, old):
    for role in ("auditor", "server"):
        with version("released" if role == old else "new"):
            getattr(world, role)()
    (world.folder / "double.py").write_text(SCRIPT)
    for fuel in ("auto", 10**8):  # The release's own start took far less than that.
        job = world.submit("21", program="double.py", challenge=1, fuel=fuel)
        assert results(job) == [(b"42 15\n", "matched")]


@only(LAST)
def test_a_python_job_that_the_release_stored_is_finished(world, version):
    world.auditor()
    world.server()
    (world.folder / "double.py").write_text(SCRIPT)
    (world.folder / "in.txt").write_text("21")
    with version("released"):
        words = "submit", "double.py", "in.txt", "--detach"
        world.run("client", *words, challenge=1, **world.peers).wait()
    resumed = world.run("client", "submit", "--resume", "--json", **world.peers)
    assert results(resumed) == [(b"42 12\n", "matched")]


@only(LAST)
def test_repeating_the_command_that_the_release_ran_resumes_its_job(world, version):
    world.auditor()
    world.server()
    (script := world.folder / "double.py").write_text(SCRIPT)
    (world.folder / "in.txt").write_text("21")
    words = "submit", "double.py", "in.txt", "--arg=x", "--file=data=in.txt"
    with version("released"):
        world.run("client", *words, "--detach", **world.peers).wait()
    script.write_text(SCRIPT.replace("2 *", "3 *"))
    assert results(world.run("client", *words, "--json", **world.peers))[0][0] == b"63 15\n"
    script.write_text(SCRIPT)
    again = world.run("client", *words, "--json", **world.peers)
    assert results(again)[0][0] == b"42 12\n" and "resuming it" in again.err
