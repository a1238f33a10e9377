"""Mutation testing of contracts/. Fails if the tests pass on a mutant that changes behaviour.

Mutants exist in memory only. Each faces the contract tests on Anvil until one fails. Those that
cannot change behaviour are listed, with reasons, in tests/contracts/equivalent_mutants.toml.
"""

import argparse
import json
import sys
import time
import tomllib
from collections import Counter, defaultdict

import pytest
from _pytest.runner import runtestprotocol

from tools.mutations import Mutant, find_mutants
from tools.solidity import ROOT, CompileError, Compiler, compiler
from tools.suite import SUBJECTS, SUBSTITUTES, harness_sources, product_sources, run_suite

EQUIVALENT = ROOT / "tests/contracts/equivalent_mutants.toml"
LAST_FATES = ROOT / "build/mutants.json"
"""Only decides which test is tried first."""


class Hunt:
    """A pytest plugin that replaces one run of the tests by a run for each mutant."""

    def __init__(self, solc: Compiler, mutants: list[Mutant], last: dict[str, str]) -> None:
        self._solc, self._mutants, self._last = solc, mutants, last
        self._sources = product_sources() | harness_sources()
        self._seconds: dict[pytest.Item, float] = {}
        self._kills: dict[str, Counter[pytest.Item]] = defaultdict(Counter)
        self.fates: dict[str, str] = {}

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            pytest.exit("some tests could not be collected", returncode=1)
        # Failures are expected by the hundred, and describing one takes longer than finding it.
        session.config.option.tbstyle = "native"
        self._require_a_pass(session)
        for number, mutant in enumerate(self._mutants, start=1):
            fate = self.fates[mutant.name] = self._try(session, mutant)
            where = f"{mutant.place.path}:{mutant.place.line(self._sources)}"
            print(f"{number}/{len(self._mutants)} {where} {mutant.name}: {fate}", flush=True)
        # Had the node died on the way, every later mutant would have looked killed.
        self._require_a_pass(session)
        return True

    def _require_a_pass(self, session: pytest.Session) -> None:
        session.config.stash[SUBSTITUTES] = self._solc.bytecode(self._sources, SUBJECTS)
        if failed := self._first_failure(session.items):
            pytest.exit(f"{failed.nodeid} fails with no mutation", returncode=1)

    def _try(self, session: pytest.Session, mutant: Mutant) -> str:
        mutated = mutant.apply(self._sources)
        # The demo's token and the escrow share no code, and compiling is most of the work.
        token = mutant.place.path == SUBJECTS["DemoToken"]
        names = [name for name in SUBJECTS if (name == "DemoToken") == token]
        needed = {SUBJECTS[name] for name in names} | {mutant.place.path}
        try:
            bytecode = self._solc.bytecode({path: mutated[path] for path in needed}, names)
        except CompileError as error:
            if not str(error).startswith("TypeError"):
                raise
            return "not valid Solidity"
        session.config.stash[SUBSTITUTES] = bytecode
        # First its last killer, then the tests that have killed in its function, then quick ones.
        last, kills = self._last.get(mutant.name), self._kills[mutant.place.function]
        order = sorted(
            session.items,
            key=lambda item: (f"killed by {item.name}" != last, -kills[item], self._seconds[item]),
        )
        if not (killer := self._first_failure(order)):
            return "survived"
        # A failure that does not repeat is the machine's, and proves nothing of the mutant.
        if not self._first_failure([killer]):
            pytest.exit(f"{killer.nodeid} is flaky: it failed once on {mutant.name}", returncode=1)
        kills[killer] += 1
        return f"killed by {killer.name}"

    def _first_failure(self, items: list[pytest.Item]) -> pytest.Item | None:
        for item, following in zip(items, [*items[1:], None], strict=True):
            started = time.monotonic()
            reports = runtestprotocol(item, log=False, nextitem=following)
            self._seconds.setdefault(item, time.monotonic() - started)
            if any(report.failed for report in reports):
                # Tear every fixture down, so that the next mutant is deployed afresh.
                item.session._setupstate.teardown_exact(None)
                return item
        return None


def faults(fates: dict[str, str], equivalent: set[str]) -> list[str]:
    survivors = {name for name, fate in fates.items() if fate == "survived"}
    return [
        *(f"survived: {name}" for name in sorted(survivors - equivalent)),
        *(f"listed as equivalent, but no survivor: {n}" for n in sorted(equivalent - survivors)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", help="try only mutants whose name holds one of these")
    parts = parser.parse_args().only or [""]

    def chosen(name: str) -> bool:
        return any(part in name for part in parts)

    last = json.loads(LAST_FATES.read_text())["fates"] if LAST_FATES.exists() else {}
    sources = product_sources()
    with compiler() as solc:
        mutants = [m for m in find_mutants(sources, solc.function_nodes(sources)) if chosen(m.name)]
        if not mutants:
            sys.exit("no mutant has such a name")
        if run_suite(hunt := Hunt(solc, mutants, last)):
            sys.exit("the mutants could not be tried")

    LAST_FATES.write_text(json.dumps({"version": 1, "fates": last | hunt.fates}, indent=1))
    counts = Counter(fate.partition(" by ")[0] for fate in hunt.fates.values())
    print(f"{len(mutants)} mutants: {', '.join(f'{n} {fate}' for fate, n in counts.items())}")
    equivalent = set(filter(chosen, tomllib.loads(EQUIVALENT.read_text())))
    if found := faults(hunt.fates, equivalent):
        sys.exit("\n".join(found))


if __name__ == "__main__":
    main()
