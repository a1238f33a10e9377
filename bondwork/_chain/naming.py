"""Name a chain, for state folders and records, and find what was saved under its name.

The name is the chain's id and the start of block 0's hash, which tells a local chain from the one
that ran there before it. On a node that has dropped block 0, what was saved is found by the id.
"""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from bondwork._chain.errors import NoBlock, RpcError
from bondwork._chain.node import Node
from bondwork._chain.pace import LOCAL_CHAIN_IDS
from bondwork._store.connection import open_to_read

_UNKNOWN = "unknown"


def chain_name(node: Node) -> str:
    return f"{node.chain_id}-{node.genesis.hex()[:12] if node.genesis else _UNKNOWN}"


def may_name(node: Node, name: object) -> bool:
    """Say whether another node of this chain could have given it this name."""
    chain, _, genesis = str(name).partition("-")
    unsure = genesis == _UNKNOWN or not node.genesis
    return name == chain_name(node) or (chain == str(node.chain_id) and unsure)


def key_folder(node: Node, state_dir: Path, address: str) -> Path:
    """Return where the state of a key on this chain is, or is to be."""
    usual = state_dir / chain_name(node) / address
    if node.genesis and usual.exists():
        return usual
    found = state_dir.glob(f"{node.chain_id}-*/{address}")
    folders = {folder: _fit(node, folder) for folder in found if may_name(node, folder.parent.name)}
    # A public chain keeps its id to itself, so there a block that differs is only a reorg.
    least = 0 if node.chain_id in LOCAL_CHAIN_IDS else -1
    return max(
        (folder for folder, fit in folders.items() if fit >= least),
        key=lambda f: (folders[f], _UNKNOWN not in f.parent.name, f.stat().st_mtime),
        default=usual,
    )


def share_last_write(node: Node, state_dir: Path) -> None:
    """Have the node read nothing older than what other commands with this state have written."""
    node.last_write.path = state_dir / chain_name(node) / "last-write-1"


def _fit(node: Node, folder: Path) -> int:
    """Return 1 if a party there has read this chain, -1 if only another, or else 0."""
    verdicts = []
    for path in folder.glob("0x*.sqlite"):
        with suppress(sqlite3.Error), closing(open_to_read(path)) as database:
            for block, saved in database.execute(
                "SELECT block, hash FROM checkpoint WHERE length(hash) UNION ALL"
                " SELECT * FROM (SELECT block, block_hash FROM logs ORDER BY block DESC LIMIT 1)"
            ).fetchall():
                with suppress(NoBlock, RpcError):
                    known = block <= node.block().number and node.block(block).hash == saved
                    verdicts.append(1 if known else -1)
    return max(verdicts, default=0)
