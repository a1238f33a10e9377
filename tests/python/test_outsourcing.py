"""Python through a real server and auditor."""

from dataclasses import dataclass
from pathlib import Path

import pytest

from bondwork import BondworkError, Program
from bondwork._base.disk.cache import cache_folder
from bondwork._protocol.messages import PIECES
from tests.support.world import new_world, results

RATES = {"a": 2, "b": 0}


def score(row):
    Path("note").write_text(Path("/prefix").read_text() + row["kind"])
    return {"score": row["size"] / RATES[row["kind"]]}


def test_a_function_is_outsourced_and_audited_and_a_refusal_costs_nothing(
    bondwork_escrow, bondwork_server, project
):
    project({"add.py": "import sys\nprint(sum(map(int, sys.stdin.read().split())))\n"})
    program = Program(score, files={"prefix": b"kind "})
    with bondwork_escrow.client(bondwork_server, challenge=1) as executor:
        with pytest.raises(BondworkError, match="needs the module torch"):
            executor.map(lambda n: __import__("torch"), [1])
        with pytest.raises(BondworkError, match="the type object cannot be sent"):
            executor.map(program, [{"kind": "a", "size": 1}, object()])
        assert bondwork_escrow.balance(bondwork_server.address) == 10**18
        added = executor.submit("add.py", "1 2 3")
        good, bad = executor.map(program, [{"kind": kind, "size": 3} for kind in "ab"])

    assert (good.value, good.files) == ({"score": 1.5}, {"note": b"kind a"})
    assert added.result().value == b"6\n"
    with pytest.raises(BondworkError, match=r"(?s)in score\n.*ZeroDivisionError"):
        _ = bad.value
    receipts = [result.receipt for result in (good, bad, added.result())]
    assert [receipt.outcome for receipt in receipts] == ["matched"] * 3
    wages = sum(receipt.wage for receipt in receipts)
    assert bondwork_escrow.balance(bondwork_server.address) == 10**18 + wages


@dataclass
class Share:
    parts: int


def divide(share):
    print("dividing by", share.parts)
    share.size = 6 / share.parts
    return share


@pytest.mark.parametrize("bundle", [None, 2])
def test_a_result_has_the_users_classes_the_exception_and_the_log(
    bondwork_escrow, bondwork_server, bundle
):
    with bondwork_escrow.client(bondwork_server, challenge=1, bundle=bundle) as executor:
        alone = executor.submit(divide, Share(3))
        good, bad = executor.map(divide, [Share(2), Share(0)])

    assert (alone.result().value.size, good.value, good.value.size) == (2, Share(2), 3)
    assert (good.exception, good.log, bad.log) == (None, "dividing by 2\n", "dividing by 0\n")
    assert type(bad.exception) is ZeroDivisionError and "in divide" in str(bad.exception.__cause__)
    assert b"dividing" not in good.output
    assert {result.receipt.outcome for result in (good, bad)} == {"matched"}


@pytest.mark.slow
def test_a_package_reaches_a_server_with_its_own_cache_once_and_in_few_requests(
    tmp_path, monkeypatch
):
    with new_world(tmp_path) as world:
        (package := world.site / "site-packages" / "many").mkdir(parents=True)
        for n in range(300):
            (package / f"m{n}.py").write_text(f"N = {n}")
        (package / "__init__.py").touch()
        (world.site / "many").symlink_to(package)
        world.auditor()
        with monkeypatch.context() as patch:
            (own := tmp_path / "cache" / "bondwork").mkdir(parents=True)
            (own / "compiled-1").symlink_to(cache_folder() / "compiled-1")
            patch.setenv("XDG_CACHE_HOME", str(own.parent))
            world.server()
        for n, most_requests in (7, 40), (8, 10):
            (tmp_path / "job.py").write_text(f"from many import m{n}\nprint(m{n}.N)")
            world.http["server"].requests.clear()
            job = world.submit(program="job.py", challenge=1)
            assert results(job) == [(b"%d\n" % n, "matched")]
            pieces = [each for each in world.http["server"].requests if each.path == PIECES]
            assert 0 < len(pieces) < most_requests
        assert sum(len(each.body) for each in pieces) < 10**6
