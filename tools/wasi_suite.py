"""Run the preview 1 tests of WebAssembly/wasi-testsuite, which this project does not include.

    python tools/wasi_suite.py FOLDER

FOLDER is searched for modules. The JSON file beside one says how to run it and what it must give.
"""

import json
import sys
import tempfile
from pathlib import Path

from bondwork._base.text import printable
from bondwork._sandbox.execute import run
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import OK, Setup, Work

EXPECTED_TO_FAIL = {
    "sock_shutdown-invalid_fd": "it takes descriptor 3 to be closed, and here that is always /",
}


def given_files(root: Path, blobs: BlobFolder) -> dict[str, Blob | None]:
    found = {path for path in root.rglob("*") if path.name != ".keep"}
    return {
        path.relative_to(root).as_posix(): blobs.put_file(path) if path.is_file() else None
        for path in found - {path.parent for path in found}
    }


def failure(module: Path, blobs: BlobFolder) -> str | None:
    card = module.with_suffix(".json")
    test = json.loads(card.read_bytes()) if card.exists() else {}
    files = given_files(module.parent / test["root"], blobs) if test.get("root") else {}
    setup = Setup(blobs.put_file(module), test.get("args", ()), test.get("env", {}), files)
    trial = run(Work(setup, b""), blobs=blobs)
    if trial.output.status != (f"exit-{test['exit_code']}" if test.get("exit_code") else OK):
        return f"{trial.output.status}: {printable(trial.stderr[:300].decode(errors='replace'))}"
    if "stdout" in test and trial.output.data != test["stdout"].encode():
        return f"it wrote {trial.output.data[:300]!r}"
    return None


def main(arguments: list[str]) -> int:
    modules = sorted(Path(arguments[0]).rglob("*.wasm")) if len(arguments) == 1 else []
    if not modules:
        sys.exit("give one folder that holds the suite's .wasm files")
    with tempfile.TemporaryDirectory() as folder:
        failed = [(m.stem, why) for m in modules if (why := failure(m, BlobFolder(Path(folder))))]
    for name, why in failed:
        print(f"{name} fails: {EXPECTED_TO_FAIL.get(name, why)}")
    print(f"{len(modules) - len(failed)} of {len(modules)} pass")
    return any(name not in EXPECTED_TO_FAIL for name, _ in failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
