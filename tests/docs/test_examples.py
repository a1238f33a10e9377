from contextlib import contextmanager

import pytest

from bondwork._local.node import reserved_port
from tests.docs.pages import Reader, blocks
from tests.support.commands import ROOT

BESIDE_UP = ("docs/outsourcing.md", "docs/bundles.md")
AFTER_THE_WALK_THROUGH = ("docs/operating.md", "docs/dashboard.md")
_IN_OTHER_TESTS = (*BESIDE_UP, *AFTER_THE_WALK_THROUGH, "docs/installing.md", "docs/tutorial.md")
ON_THEIR_OWN = [
    page
    for page in (f"docs/{path.name}" for path in sorted(ROOT.glob("docs/*.md")))
    if blocks(page) and page not in _IN_OTHER_TESTS
]


@contextmanager
def reading(folder):
    with Reader(folder) as reader:
        yield reader
    assert reader.terminals
    for process, log in reader.terminals:
        assert process.returncode == 0 and "Traceback" not in log.read_text()


def test_the_readme_runs_as_written(tmp_path):
    with reading(tmp_path) as reader:
        printed = reader.follow("README.md")
        assert (reader.folder / "out/numbers.txt.out").read_text() == "142\n"
        assert printed.startswith("318549\n")
        (reader.folder / "test_slash.py").write_text(blocks("README.md")[-1][1])
        assert "1 passed" in reader.run(["pytest", "-p", "no:pytest-brownie", "test_slash.py"])


@pytest.mark.slow
def test_the_tutorial_runs_as_written_and_so_do_the_pages_that_need_a_market(tmp_path):
    with reading(tmp_path) as reader:
        printed = reader.follow("docs/tutorial.md")
        assert "\noccasionally\n" in printed and "The longest has 118 steps" in printed
        assert "With 99% confidence, under" in printed and "slashed 0." in printed
        assert all(f"{n} squared is {n * n} " in printed for n in range(6))

        printed = "".join(map(reader.follow, BESIDE_UP))
        assert (reader.folder / "later/range.txt.out").read_text() == "78498\n"
        assert (reader.folder / "out/frequencies.txt").read_text()
        assert "78498 primes" in printed


@pytest.mark.slow
def test_the_walk_through_by_hand_runs_as_written_and_so_do_the_pages_that_build_on_it(tmp_path):
    for port in (8545, 8700, 8701, 8702):
        with reserved_port(port):
            pass
    with reading(tmp_path) as reader:
        reader.follow("docs/installing.md")
        licence = (ROOT / "LICENSE").read_bytes()
        counts = [licence.count(b"\n"), len(licence.split()), len(licence)]
        assert list(map(int, (reader.folder / "out/LICENSE.out").read_text().split())) == counts
        for page in AFTER_THE_WALK_THROUGH:
            assert blocks(page)
            reader.follow(page)


@pytest.mark.parametrize("page", ON_THEIR_OWN)
def test_the_examples_of_a_page_run(page, tmp_path):
    with Reader(tmp_path) as reader:
        reader.follow(page)


def test_the_testing_page_shows_the_examples_as_they_are():
    examples = "".join(path.read_text() for path in ROOT.glob("examples/test_*.py"))
    shown = [text for language, text in blocks("docs/testing.md") if language == "python"]
    assert shown and all(text in examples for text in shown)
