"""Slither on contracts/, with the compiler from npm. Any finding fails it.

A finding that is no fault is switched off on its own line of the source, under the reason why.
slither.config.json, which cannot hold comments, turns off two detectors altogether:

- `timestamp` flags every deadline. Deadlines are the protocol, and no time goes into a draw.
- `naming-convention` refuses capitals for immutables, which solhint demands. Solhint checks names.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tools.run_brownie import use_npm_solc
from tools.solidity import ROOT, SOLC, read_sources, standard_input


def main() -> None:
    use_npm_solc()
    with tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch) / "input.json"
        job.write_text(json.dumps(standard_input(read_sources("contracts"))))
        # Slither asks for the compiler by this name.
        (Path(scratch) / "solc").symlink_to(SOLC)
        environment = os.environ | {"PATH": f"{scratch}{os.pathsep}{os.environ['PATH']}"}
        command = [sys.executable, "-m", "slither", "--compile-force-framework", "solc-json"]
        done = subprocess.run([*command, str(job), *sys.argv[1:]], cwd=ROOT, env=environment)
    sys.exit(done.returncode)


if __name__ == "__main__":
    main()
