"""Compiles Solidity from memory, quickly and unoptimised, for tests, coverage and mutants."""

import json
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bondwork._local.install import node_home

ROOT = Path(__file__).parent.parent
SOLC = ROOT / "tools/solc/solc-v0.8.30"
_REMAPPING = "@openzeppelin/contracts=node_modules/@openzeppelin/contracts"

Sources = Mapping[str, bytes]
"""By path from the root. Bytes, since the compiler counts places in bytes."""

Node = dict[str, Any]
"""Of the compiler's syntax tree."""


class CompileError(Exception):
    pass


class Place(NamedTuple):
    """A stretch of a source file, and the function that it is in."""

    path: str
    function: str
    start: int
    end: int

    def of(self, node: Node) -> "Place":
        start, length, _ = map(int, node["src"].split(":"))
        return self._replace(start=start, end=start + length)

    def text(self, sources: Sources) -> str:
        """On one line."""
        return " ".join(sources[self.path][self.start : self.end].decode().split())

    def line(self, sources: Sources) -> int:
        return sources[self.path].count(b"\n", 0, self.start) + 1


def read_sources(*folders: str) -> dict[str, bytes]:
    paths = sorted(path for folder in folders for path in (ROOT / folder).rglob("*.sol"))
    return {path.relative_to(ROOT).as_posix(): path.read_bytes() for path in paths}


def standard_input(sources: Sources) -> dict[str, Any]:
    return {
        "language": "Solidity",
        "sources": {path: {"content": text.decode()} for path, text in sources.items()},
        "settings": {"evmVersion": "shanghai", "remappings": [_REMAPPING]},
    }


class Compiler:
    def __init__(self, process: "subprocess.Popen[str]") -> None:
        self._process = process

    def bytecode(self, sources: Sources, names: Iterable[str]) -> dict[str, bytes]:
        """Any import that is not among `sources` is read from disk."""
        output = self._run(sources, {name: ["evm.bytecode.object"] for name in names})
        return {
            name: bytes.fromhex(contract["evm"]["bytecode"]["object"])
            for contracts in output["contracts"].values()
            for name, contract in contracts.items()
        }

    def function_nodes(self, sources: Sources) -> Iterator[tuple[Place, Node]]:
        """Each function that has a body, and every node inside it, outermost first."""
        trees = self._run(sources, {"": ["ast"]})["sources"]
        for path in sources:
            for function in _walk(trees[path]["ast"]):
                if function["nodeType"] == "FunctionDefinition" and function["implemented"]:
                    place = Place(path, function["name"] or function["kind"], 0, 0)
                    yield from ((place.of(node), node) for node in _walk(function))

    def _run(self, sources: Sources, wanted: dict[str, list[str]]) -> Any:
        job = standard_input(sources)
        job["settings"]["outputSelection"] = {"*": wanted}
        assert self._process.stdin and self._process.stdout
        print(json.dumps(job), file=self._process.stdin, flush=True)
        output = json.loads(self._process.stdout.readline())
        for problem in output.get("errors", []):
            if problem["severity"] == "error":
                raise CompileError(problem["formattedMessage"])
        return output


@contextmanager
def compiler() -> Iterator[Compiler]:
    command = [str(node_home() / "bin/node"), str(SOLC), "--lines"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, encoding="utf-8") as process:
        yield Compiler(process)


def _walk(value: object) -> Iterator[Node]:
    if isinstance(value, dict):
        if "nodeType" in value:
            yield value
        value = list(value.values())
    if isinstance(value, list):
        for child in value:
            yield from _walk(child)
