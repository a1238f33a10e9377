"""How much of its audit window a bundle's audit may need. No I/O.

A server that cannot bring the auditor its evidence in time is slashed, and a sample that cannot be
run in time voids the audit. The client chooses all that both depend on, so the server checks.
"""

import heapq
from collections.abc import Iterable, Sequence

from bondwork._daemon.storage.chunks import Chunk
from bondwork._protocol.outline import Outline

WINDOW = 10**6
"""A load is in millionths of the audit window."""
MOST_FOR_ONE = WINDOW // 5
MOST_FOR_ALL = 2 * WINDOW // 5
"""Outputs may be asked for at a quarter of the window, and are due at three quarters."""

_SECONDS_A_FILE = 0.1
_SHORT_SECONDS = 60
"""A shorter run may have been mostly the start of a worker."""
_HASH_BYTES, _PROOF_BYTES = 32, 1024


def carried_bytes(work: Outline, output_bytes: int) -> int:
    """An auditor may ask for all of these."""
    sampled = work.most_sampled
    inputs = min(sampled * work.input_size, work.packed_size) + sampled * _PROOF_BYTES
    return work.shared_size + inputs + work.items * _HASH_BYTES + output_bytes


def carry_seconds(size: int, files: int, rate: int) -> float:
    """`rate` is in bytes a second. Each shared file takes requests of its own."""
    # Base64 sends four bytes for three.
    return size * 4 / 3 / rate + files * _SECONDS_A_FILE


def sample_seconds(chunk_seconds: Iterable[float], sample: int) -> float:
    """At worst, each sampled item is the one that took all the time of a slowest chunk."""
    return sum(heapq.nlargest(sample, chunk_seconds))


def auditable(chunks: Sequence[Chunk], sample: int, audit_window: int) -> list[Chunk]:
    """Leave out the slowest chunks until any sample of the rest runs in half of the window.

    Fuel bounds the time of most programs, but not of all. A void would lose the whole wage.
    """
    slowest = sorted(chunks, key=lambda chunk: -chunk.seconds)
    while sum(chunk.seconds for chunk in slowest[:sample]) > audit_window / 2:
        del slowest[0]
    return sorted(slowest, key=lambda chunk: chunk.items.start)


def outlasts_audit(seconds: float, audit_window: int) -> bool:
    """Whether a plain task ran for so long that its client could count on a void audit."""
    return seconds > max(audit_window * 3 / 4, _SHORT_SECONDS)


def most_seconds(audit_window: int) -> float:
    """One bundle's audit may need so long."""
    return audit_window * MOST_FOR_ONE / WINDOW


def load(seconds: float, audit_window: int) -> int:
    return max(1, round(WINDOW * seconds / max(audit_window, 1)))


def refusal(carry: float, sample: float, audit_window: int) -> str | None:
    if load(carry + sample, audit_window) <= MOST_FOR_ONE:
        return None
    cause = "carrying its data" if carry >= sample else "compiling and running its sample"
    needed = (carry + sample) * WINDOW / MOST_FOR_ONE
    return (
        f"an audit of this bundle could run out of time, mostly for {cause}: it needs an audit"
        f" window of {needed + 1:,.0f} s or more, not {audit_window:,} s, or fewer items"
    )
