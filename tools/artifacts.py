"""Copies ABI and bytecode from Brownie's build into the package, or checks that they agree.

Deployed escrows are recognised by their code. So before you change a released contract, copy its
artifact to `EscrowV<version>.json`, and add the new version to `ESCROWS` and to `_IMMUTABLES`.
"""

import json
import re
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
SHIPPED = ROOT / "bondwork/_protocol/artifacts"
CONTRACTS = ("Escrow", "DemoToken")

# solc appends a hash of the sources and settings, which include the folders of the machine.
_SOURCE_HASH = re.compile(r"(?<=a264697066735822)[0-9a-f]{68}(?=64736f6c63)")


def artifact(name: str) -> str:
    built = json.loads((ROOT / "build/contracts" / f"{name}.json").read_text())
    shipped = {
        "version": 1,
        "abi": built["abi"],
        "bytecode": _SOURCE_HASH.sub("0" * 68, built["bytecode"]),
        "runtime": _SOURCE_HASH.sub("0" * 68, built["deployedBytecode"]),
    }
    return json.dumps(shipped, indent=1, sort_keys=True) + "\n"


def main() -> None:
    for name in CONTRACTS:
        path = SHIPPED / f"{name}.json"
        if "--check" not in sys.argv:
            path.write_text(artifact(name))
        elif path.read_text() != artifact(name):
            sys.exit(f"{path.relative_to(ROOT)} differs from the sources: run `make artifacts`")


if __name__ == "__main__":
    main()
