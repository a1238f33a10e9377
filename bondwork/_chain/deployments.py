"""`deployments.json` lists the escrows that were deployed from a folder, oldest first."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from bondwork._base.disk.writing import require_writable, write_whole
from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow, NoEscrow
from bondwork._chain.naming import chain_name, may_name
from bondwork._chain.node import Node
from bondwork._files.text import read_text

RECORD = Path("deployments.json")
_VERSION = 1


def require_recordable() -> None:
    """A record that cannot be added to must stop a deployment before its gas is spent."""
    _read_record()
    require_writable(RECORD)


def _read_record() -> list[dict[str, Any]]:
    if not RECORD.exists():
        return []
    try:
        record = json.loads(read_text(RECORD))
        if record["version"] != _VERSION:
            raise BondworkError(f"{RECORD} has a version that needs a newer Bondwork")
        return [{"chain": e["chain"], "escrow": str(e["escrow"]), **e} for e in record["escrows"]]
    except (ValueError, KeyError, TypeError):
        raise BondworkError(f"{RECORD} is not a record of deployments: move it away") from None


def record(escrow: Escrow) -> dict[str, Any]:
    entry = {
        "chain": chain_name(escrow.node),
        "escrow": escrow.address,
        "token": escrow.asset.token,
        "block": escrow.first_block,
    }
    text = json.dumps({"version": _VERSION, "escrows": [*_read_record(), entry]}, indent=2)
    write_whole(RECORD, f"{text}\n".encode())
    return entry


def last_deployed(node: Node) -> str | None:
    for entry in reversed(_read_record()):
        address: str = entry["escrow"]
        if node.genesis and entry["chain"] == chain_name(node):
            return address
        if may_name(node, entry["chain"]):
            with suppress(NoEscrow):
                if Escrow(node, address).first_block == entry.get("block"):
                    return address
    return None


def describe(escrow: Escrow) -> str:
    holds = f"the token {escrow.asset.token}" if escrow.asset.token else "the native coin"
    return f"Escrow {escrow.address} on chain {escrow.chain_id} holds {holds}"
