"""These rules decide when to reveal a release, and what to challenge. They do no I/O."""

from collections.abc import Iterable, Mapping
from hashlib import sha256
from typing import NamedTuple

from eth_hash.auto import keccak

from bondwork._base.limits import chance_up
from bondwork._client.store.attempt import Attempt
from bondwork._client.store.peer_table import Record
from bondwork._protocol import structs
from bondwork._protocol.events import AuditOpened, Released
from bondwork._work.spec import OUT_OF_FUEL, OUTPUT_TOO_LARGE, Output

EXHAUSTED = {Output(status).digest(): status for status in (OUT_OF_FUEL, OUTPUT_TOO_LARGE)}
"""These are the hashes of the outputs that a higher limit may mend."""
FIRST_VERDICTS = 5
"""With fewer matches than this, a server has no record."""
_VERDICT_PATIENCE = 0.1
"""Others wait on a verdict for only this part of its window, since the auditor may be away."""


def commits_to(task: bytes, commitment: bytes | None, output: bytes | None) -> bool:
    """Say whether the server's commitment is to the output with this hash."""
    return output is not None and structs.commitment(task, output) == commitment


def patience(released: Released, now: float) -> float:
    """Outputs may take half of the time that is left, so the reveal has the other half."""
    return (now + released.reveal_by) / 2


def is_deep_enough(tasks: Iterable[Attempt], depth: int, own: int) -> bool:
    """A release needs the confirmations that each of its jobs asked for, and our `own`."""
    return all(depth >= max(own, task.deal.confirmations) for task in tasks)


def leaders(released: Released) -> list[bytes]:
    """Find for each lot the task whose secret makes its draw."""
    first: dict[int, bytes] = {}
    for claim in released.release.claims:
        first.setdefault(claim.result.lot, claim.task)
    return [first[lot] for lot in sorted(first)]


def drawn(released: Released, secrets: Iterable[bytes]) -> int:
    """Set a bit for each task that the escrow's draw will pick, given the secret of each lot."""
    lots, bits = released.release.lots, 0
    points = [
        int.from_bytes(keccak(secret + structs.lot_id(released.id, lot))) >> 128
        for lot, secret in enumerate(secrets)
    ]
    for position, claim in enumerate(released.release.claims):
        lot = claim.result.lot
        chance = chance_up(claim.cost, claim.result.wage, lots[lot].deposit)
        bits |= (0 <= points[lot] < chance) << position
        points[lot] -= chance
    return bits


def unsound(released: Released, tasks: Mapping[bytes, Attempt]) -> int:
    """Set a bit for each task that the draw alone cannot vouch for.

    That is one with no sound output, and one whose lot the server could steer, since the lot's
    secret went out for another release that a reorg then removed.
    """
    steered = {
        lot
        for lot, task in enumerate(leaders(released))
        if tasks[task].revealed_for not in (None, released.id)
    }
    return _bits(
        claim.result.lot in steered
        or claim.task not in tasks
        or not commits_to(claim.task, claim.result.commitment, tasks[claim.task].output)
        for claim in released.release.claims
    )


def chosen(released: Released, tasks: Mapping[bytes, Attempt], server: Record) -> int:
    """Set a bit for each task that the client wants audited, whatever the draw."""
    return _bits(
        claim.task in tasks and is_chosen(tasks[claim.task], server)
        for claim in released.release.claims
    )


def is_chosen(task: Attempt, server: Record) -> bool:
    if (server.caught and task.deal.on_slash != "ignore") or (task.sample and not task.items):
        return True
    # This output buys the server another task, which is a gain that no deposit allows for.
    status, estimate = EXHAUSTED.get(task.output or b""), task.estimate
    if status and estimate and estimate.raised(status, estimate.usual):
        return True
    luck = int.from_bytes(sha256(b"challenge" + task.secret).digest()[:6])
    return luck < task.deal.challenged_share(task.items > 0) * 2**48


def awaits_verdicts(server: Record, tasks: Iterable[Attempt]) -> bool:
    """Say whether these tasks should wait for the verdicts on others of their server."""
    is_new = not server.caught and server.matches < FIRST_VERDICTS
    return is_new and any(task.deal.on_slash != "ignore" for task in tasks)


def is_worth_awaiting(opened: AuditOpened, audit_window: int, now: float) -> bool:
    return now < opened.verdict_by - audit_window * (1 - _VERDICT_PATIENCE)


class Candidate(NamedTuple):
    """A candidate is an open release of a server with no record."""

    id: bytes
    is_ready: bool
    audits: int
    """Its reveal would open this many audits."""
    tasks: int


def first_to_reveal(candidates: Iterable[Candidate], is_being_audited: bool) -> list[bytes]:
    """A reveal pays for good for all that it does not audit, so verdicts go first.

    The client knows each draw before it reveals. While an audit is open or in sight, only those
    releases go that pay for nothing unchecked, or else the one that pays for the least.
    """
    ready = [candidate for candidate in candidates if candidate.is_ready]
    whole = [candidate.id for candidate in ready if candidate.audits == candidate.tasks]
    if whole or is_being_audited:
        return whole
    if audited := [candidate for candidate in ready if candidate.audits]:
        return [min(audited, key=lambda candidate: candidate.tasks - candidate.audits).id]
    return [candidate.id for candidate in ready]


def _bits(flags: Iterable[bool]) -> int:
    return sum(flag << position for position, flag in enumerate(flags))
