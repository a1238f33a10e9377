"""Bound the gas that each of the escrow's calls can need, and find how many tasks fit in one.

The figures are upper bounds on what the shipped contract was measured to need, and the tests hold
them to that. A transaction's own limit comes from the node's estimate, not from here.
"""

from collections.abc import Callable
from dataclasses import dataclass

from bondwork._base.errors import BondworkError
from bondwork._base.limits import MAX_TASKS
from bondwork._chain.escrow import Call
from bondwork._chain.node import Block, Node

MAX_BYTES = 131_072
"""geth's pool takes no larger signed transaction."""
_ENVELOPE_BYTES = 200
_MAX_GAS = 2**24
"""Since Osaka (EIP-7825) a transaction has no more. Amsterdam leaves new state out of that."""
_TREE_DEPTH = (MAX_TASKS - 1).bit_length()

_SLOT = 22_100
# Amsterdam: 64 bytes of new state at 1,530 gas (EIP-8037), dearer writes (EIP-8038), and a least
# price for each byte of the call (EIP-7976).
_AMSTERDAM_SLOT, _AMSTERDAM_WRITE, _AMSTERDAM_BYTE = 110_100, 7_200, 64


@dataclass(frozen=True)
class GasRules:
    """Each call's figure is a gas limit, margin included: what the wallet must be able to pay."""

    block_limit: int
    amsterdam: bool = False

    @classmethod
    def at(cls, head: Block) -> "GasRules":
        return cls(head.gas_limit, head.amsterdam)

    @property
    def most_gas(self) -> int:
        return self.block_limit if self.amsterdam else min(self.block_limit, _MAX_GAS)

    def limit_for(self, estimate: int) -> int:
        """Return the limit to send with, for a call that the node estimates so."""
        return max(estimate, min(self._with_margin(estimate), self.most_gas))

    def spent(self, limit: int) -> int:
        """Return the most that a call with this limit uses up, which is without the margin."""
        return (limit - self._with_margin(0)) * 10 // 11

    def submit(self, tasks: int) -> int:
        """The figure serves for a metered batch too."""
        return self._gas(36_000 + 5_100 * tasks, 260 + 160 * tasks, slots=1, writes=1)

    def release(self, tasks: int, lots: int, batches: int | None = None) -> int:
        """Without `batches`, each task is taken to come from a full batch of its own."""
        batches = min(batches or tasks, tasks)
        run = 38_000 + 9_300 * tasks + 2_600 * lots + 10_500 * batches
        run += 1_500 * _proof_steps(tasks, batches)
        return self._gas(run, release_bytes(tasks, lots, batches), slots=1, writes=1 + batches)

    def release_metered(self) -> int:
        """The task is taken to come from a full batch."""
        return self._gas(56_000 + 1_500 * _TREE_DEPTH, 676 + 64 * _TREE_DEPTH, slots=2, writes=3)

    def reveal(self, tasks: int, lots: int, audits: int) -> int:
        run = 46_000 + 4_900 * tasks + 3_500 * lots + 6_700 * audits
        size = 500 + 192 * tasks + 96 * lots
        return self._gas(run, size, slots=audits + min(audits, lots), writes=3)

    def expire_release(self, tasks: int, lots: int) -> int:
        return self.reveal(tasks, lots, tasks)

    def refund(self, tasks: int) -> int:
        steps = _proof_steps(tasks, 1)
        run = 39_000 + 5_200 * tasks + 1_500 * steps
        return self._gas(run, 500 + 192 * tasks + 64 * steps, slots=0, writes=2)

    def verdict(self) -> int:
        """The new slot is the auditor's first balance."""
        return self._gas(55_000, 324, slots=1, writes=4)

    def expire_audit(self) -> int:
        return self._gas(55_000, 292, slots=0, writes=4)

    def most_submitted(self) -> int:
        """Return the most tasks for one batch: it must fit, and so must its refund."""
        return _most(lambda n: self._fits(self.submit(n), self.refund(n)))

    def most_released(self, lots: int | None = None, batches: int | None = None) -> int:
        """Return the most tasks for a release of at most so many lots and batches.

        The release must fit, and so must an exit that audits every task, or the money in it would
        be locked for good. None stands for one to each task.
        """

        def fits(tasks: int) -> bool:
            own, sources = min(lots or tasks, tasks), min(batches or tasks, tasks)
            return _fits_pool(release_bytes(tasks, own, sources)) and self._fits(
                self.release(tasks, own, sources), self.expire_release(tasks, own)
            )

        return _most(fits)

    def _fits(self, *limits: int) -> bool:
        # A transaction that needs a whole block waits for an empty one, and a block's limit drifts.
        return max(limits) <= min(self.most_gas, self.block_limit * 3 // 4)

    def _gas(self, run: int, size: int, slots: int, writes: int) -> int:
        """`slots` are the words of storage that it fills anew, and `writes` those it changes."""
        if not self.amsterdam:
            return self._with_margin(run + slots * _SLOT)
        run += slots * _AMSTERDAM_SLOT + writes * _AMSTERDAM_WRITE
        return self._with_margin(max(run, 21_000 + size * _AMSTERDAM_BYTE))

    def _with_margin(self, gas: int) -> int:
        # State may change before the call is mined, and make a word dearer to write.
        return gas + gas // 10 + (_AMSTERDAM_SLOT if self.amsterdam else 60_000)


def rules_of(node: Node) -> GasRules:
    return GasRules.at(node.block())


def release_bytes(tasks: int, lots: int, batches: int) -> int:
    """Return the longest that the data of such a release can be."""
    return 292 + 288 * tasks + 32 * lots + 352 * batches + 64 * _proof_steps(tasks, batches)


def require_fit(call: Call) -> None:
    if not _fits_pool(len(call.data)):
        raise BondworkError(
            f"{call.name} has {len(call.data):,} bytes, and nodes take {MAX_BYTES:,} with the rest"
            " of the transaction"
        )


def _fits_pool(size: int) -> bool:
    return size + _ENVELOPE_BYTES <= MAX_BYTES


def _proof_steps(tasks: int, batches: int) -> int:
    return min(_TREE_DEPTH * tasks, (MAX_TASKS - 1) * batches)


def _most(fits: Callable[[int], bool]) -> int:
    """Return one at least: then the node says what is wrong."""
    return next((tasks for tasks in range(MAX_TASKS, 1, -1) if fits(tasks)), 1)
