import codecs
import os
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import pytest

from bondwork._chain.node import Node
from bondwork._client.api.jobs import Jobs
from tests.support.commands import ROOT, bondwork


@pytest.fixture
def ready(account, bondwork_escrow, bondwork_server, monkeypatch):
    monkeypatch.setenv("BONDWORK_ESCROW", bondwork_escrow.address)
    Path("bondwork.toml").write_text(
        f'[client]\nserver = "{bondwork_server.address}@{bondwork_server.url}"\n'
        f'auditor = "{bondwork_escrow.auditor.url}"\n'
    )
    assert bondwork("fund", "1ether").status == 0
    Path("a.txt").write_text("0 10")
    Path("b.txt").write_text("0 100")


def spent():
    status = bondwork("status", "--json").json
    assert status["locked"] == 0 and status["jobs"] == []
    return 10**18 - status["free"]


@pytest.mark.usefixtures("ready")
class TestSubmit:
    def test_it_writes_the_outputs_and_reports_what_it_paid(self):
        tasks = bondwork("submit", "primes-v1", "a.txt", "b.txt", "--json").json["tasks"]
        assert [Path(task["output"]).read_text() for task in tasks] == ["4\n", "25\n"]
        assert tasks[0]["output"] == str(Path("out/a.txt.out").resolve())
        assert spent() == sum(t["receipt"]["wage"] + t["receipt"]["audit_fee"] for t in tasks)

    def test_logs_are_written_beside_the_outputs_and_failures_are_counted(self):
        Path("job.py").write_text(
            "import sys\nif input() == '0 10':\n    sys.exit(sys.stderr.write('no'))"
        )
        Path("out").mkdir()
        Path("out/b.txt.out.log").write_text("of an earlier run")
        ran = bondwork("submit", "job.py", "a.txt", "b.txt")
        assert ran.status == 1 and " 1 task failed. " in ran.out
        assert {log.name: log.read_text() for log in Path("out").glob("*.log")} == {
            "a.txt.out.log": "no"
        }

    def test_flags_may_stand_between_inputs_and_the_total_is_a_line_of_its_own(self):
        lines = bondwork("submit", "primes-v1", "a.txt", "--fuel", "1e7", "b.txt").out.splitlines()
        assert [line.split()[0] for line in lines[2:4]] == ["out/a.txt.out", "out/b.txt.out"]
        assert lines[4] == "" and lines[5].startswith("Paid 0.000")

    @pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
    def test_any_file_name_will_do(self):
        names = ["-a", "two\nlines", os.fsdecode(b"caf\xe9.txt")]
        for name in names:
            Path(name).write_text("0 10")
        assert bondwork("submit", "--", "primes-v1", *names).status == 0
        assert [Path(f"out/{name}.out").read_text() for name in names] == ["4\n"] * 3

    def test_a_short_balance_names_the_command_that_mends_it(self):
        words = ("submit", "primes-v1", "a.txt", "--budget", "2ether")
        mend = re.search("`bondwork (fund .*)`", bondwork(*words).refusal)[1]
        assert mend == "fund 1.0033ether" and bondwork(*mend.split()).status == 0
        assert bondwork(*words).status == 0

    @pytest.mark.parametrize("again", [("--resume",), ("primes-v1", "a.txt", "b.txt")])
    def test_a_detached_job_is_resumed_and_paid_once(self, again):
        (job,) = bondwork("submit", "primes-v1", "a.txt", "b.txt", "--detach", "--json").json[
            "jobs"
        ]
        assert bondwork("status", "--json").json["jobs"] == [job]
        assert not Path("out/b.txt.out").exists()
        ran = bondwork("submit", *again)
        assert ran.status == 0 and "out/b.txt.out" in ran.out
        assert Path("out/b.txt.out").read_text() == "25\n"
        assert sum(bondwork("status", "--json").json["tasks"].values()) == 2
        assert spent() > 0

    def test_a_job_file_from_a_spreadsheet(self):
        Path("my job/bin").mkdir(parents=True)
        shutil.copy(ROOT / "examples/wordcount/wordcount.wasm", "my job/bin")
        rows = [
            "My job;;;",
            "Input;Program;Fuel;Output",
            "..\\a.txt;bin\\wordcount.wasm;10000000;zählung.txt",
            ";;;",
            "../b.txt;primes-v1;;",
        ]
        Path("my job/job.csv").write_bytes(codecs.BOM_UTF8 + "\r\n".join(rows).encode())
        first, second = bondwork("submit", "--job", "my job/job.csv", "--json").json["tasks"]
        assert Path("my job/zählung.txt").read_text().split() == ["0", "2", "4"]
        assert Path("out/b.txt.out").read_text() == "25\n"
        assert first["receipt"]["wage"] < second["receipt"]["wage"]

    def test_a_program_that_fails_is_reported_and_writes_nothing(self):
        Path("b.txt").write_text("no numbers")
        ran = bondwork("submit", "primes-v1", "a.txt", "b.txt")
        assert ran.status == 1 and "bad-input" in ran.out
        assert [path.name for path in Path("out").iterdir()] == ["a.txt.out"]

    @pytest.mark.parametrize("step", ["print_json", "sys"])
    def test_a_job_whose_report_did_not_get_out_is_not_bought_again(self, step):
        words = ("submit", "primes-v1", "a.txt", "--json")
        with patch(f"bondwork._cli.collect.{step}") as broken:
            broken.side_effect = broken.stdout.flush.side_effect = KeyboardInterrupt
            assert bondwork(*words).status == 130
        once = bondwork("status", "--json").json["free"]
        assert bondwork(*words).json["summary"]["spent"] == spent() == 10**18 - once

    def test_a_partly_failed_job_buys_only_what_is_missing(self):
        Path("c.txt").write_text("no numbers")
        words = ("submit", "primes-v1", "a.txt", "b.txt", "c.txt", "--json")

        def bought(*more):
            ran = bondwork(*words, *more)
            assert ran.status == 1
            return [Path(task["output"]).name[0] for task in ran._replace(status=0).json["tasks"]]

        assert bought() == ["a", "b", "c"]
        gone, spoilt = outputs = Path("out/a.txt.out"), Path("out/b.txt.out")
        right = [path.read_bytes() for path in outputs]
        for _ in range(2):
            gone.unlink(), spoilt.write_text("the output of another job")
            assert bought() == ["c"] and [path.read_bytes() for path in outputs] == right
        assert bought("--buy-all") == ["a", "b", "c"]
        assert sum(bondwork("status", "--json").json["tasks"].values()) == 8

    def test_an_output_that_is_to_be_bought_again_is_not_written_from_the_state(self):
        words = ("submit", "primes-v1", "a.txt", "b.txt")
        doubted, sound = Path("out/a.txt.out"), Path("out/b.txt.out")
        assert bondwork(*words).status == 0
        right = sound.read_bytes()
        doubted.unlink(), sound.unlink()
        outcomes = Jobs.outcomes

        def doubting_the_first(jobs, task):
            return (replace(one, doubtful=not task.position) for one in outcomes(jobs, task))

        with patch.object(Jobs, "outcomes", doubting_the_first):
            assert "may cost" in bondwork(*words, "--max-spend", "1").err
        assert sound.read_bytes() == right and not doubted.exists()

    def test_bad_requests_are_one_line_and_move_no_money(self, anvil):
        Path("other").mkdir()
        Path("other/a.txt").touch()
        with Path("huge").open("wb") as file:
            file.truncate(1 << 36)
        Path("job.csv").write_text("program,input\nprimes-v1,a.txt\nprimes-v1,c.txt\n")
        Path("over.csv").write_text("program,input,output\nprimes-v1,a.txt,a.txt\n")
        os.mkfifo("pipe")
        Path("loop").symlink_to("loop")
        before = Node(anvil).block()
        for words, cause in [
            ((), "give one of"),
            (("primes-v1",), "at least one input"),
            (("primes-v1", "c.txt"), "cannot read c.txt"),
            (("primes-v1", "pipe"), "pipe is not a regular file"),
            (("primes-v1", "other"), "other is not a regular file"),
            (("primes-v1", "loop"), "cannot read loop"),
            (("primes-v1", "a.txt", "--server", "127.0.0.1:1"), "the server's URL must have"),
            (("primes-v1", "huge"), "larger than the limit"),
            (("primes-v1", "a.txt", "other/a.txt"), "would both write"),
            (("primes-v1", "a.txt", "--out", "b.txt"), f"cannot use {Path.cwd()}/b.txt"),
            (("primes-v9", "a.txt"), "a.txt: the server would refuse"),
            (("primes-v1", "a.txt", "--fuel", "0"), "--fuel: 0 is not between"),
            (("primes-v1", "a.txt", "--budget", "2ether"), "run `bondwork fund"),
            (("--job", "job.csv"), "job.csv, row 3, column input: there is no file"),
            (("--job", "over.csv"), "is an input"),
            (("--resume", "abc"), "there is no job abc"),
        ]:
            assert cause in bondwork("submit", *words).refusal
        assert Node(anvil).block() == before
        assert spent() == 0
