"""The audit of one bundle: what it needs, what evidence it takes, and what it finds. No I/O."""

import hmac
import random
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256

from bondwork._base.errors import BondworkError
from bondwork._protocol import bundles, merkle, structs
from bondwork._protocol.bundles import CLIENT_SPEAKS_BY, Items, Report
from bondwork._protocol.messages import Needs, Page, ProvenInput
from bondwork._work.spec import Limits


@dataclass(frozen=True)
class BundleAudit:
    """Each step returns the next state, which the auditor saves before it acts on it."""

    task: bytes
    commitment: bytes
    items: Items
    limits: Limits
    hashes: bytes | None = None
    sample: tuple[int, ...] = ()
    inputs: frozenset[int] = frozenset()
    """The inputs of these sampled items are here."""
    outputs: int = 0
    """So many of the outputs are here, from the first on."""
    client_has_outputs: bool | None = None
    fault: str | None = None
    wrong: tuple[int, ...] = ()
    is_run: bool = False
    """The whole sample has been run."""

    def needs(self, elapsed: float) -> Needs:
        """`elapsed` is the part of the audit window that is gone."""
        if self.fault:
            return Needs()
        if self.hashes is None:
            return Needs(hashes=True)
        inputs = [] if self.is_run else [i for i in self.sample if i not in self.inputs]
        return Needs(inputs=inputs, outputs_from=self.outputs if self.asks(elapsed) else None)

    def asks(self, elapsed: float) -> bool:
        """Whether the server has to bring outputs."""
        is_due = self.client_has_outputs is False or elapsed >= CLIENT_SPEAKS_BY
        return is_due and not self._is_delivered

    def with_word(self, has_outputs: bool | None) -> "BundleAudit":
        """A client cannot take back that it has them: the server may have no time left."""
        if has_outputs is None or self.client_has_outputs or self.fault:
            return self
        return replace(self, client_has_outputs=has_outputs)

    def with_hashes(self, hashes: bytes, secret: bytes) -> "BundleAudit":
        if self.hashes is not None or self.fault:
            return self
        if not self.is_committed(hashes):
            return replace(self, fault="the server's hashes are not those that it committed to")
        return replace(self, hashes=hashes, sample=self.sample or self.draw(secret))

    def is_committed(self, hashes: bytes) -> bool:
        commitment = structs.commitment(self.task, bundles.outputs_root(hashes))
        return len(hashes) == 32 * self.items.count and commitment == self.commitment

    def with_inputs(self, inputs: Iterable[ProvenInput]) -> tuple["BundleAudit", dict[int, bytes]]:
        """Also return the inputs that are new and proven. Others change nothing."""
        wanted, items = set(() if self.fault else self.sample) - self.inputs, self.items
        taken = {
            one.index: one.data
            for one in inputs
            if one.index in wanted
            and len(one.data) <= items.largest
            and merkle.proves(items.root, items.count, one.index, one.data, one.proof)
        }
        return (replace(self, inputs=self.inputs.union(taken)) if taken else self), taken

    def with_outputs(self, page: Page) -> tuple["BundleAudit", list[bytes]]:
        """Also return the outputs of the page, if it is the next one and sound."""
        if self.hashes is None or self.fault or self._is_delivered or page.first != self.outputs:
            return self, []
        if len(self.inputs) < len(self.sample) and not self.is_run:
            # Or a server could fill the auditor's room, and so excuse itself from the sample.
            return self, []
        try:
            outputs = bundles.unpack(page.data)
        except BondworkError:
            return replace(self, fault="the server's outputs are malformed"), []
        end = page.first + len(outputs)
        if bundles.output_hashes(outputs) != self.hashes[32 * page.first : 32 * end]:
            return replace(self, fault="the server's outputs do not have its hashes"), []
        if not bundles.are_outputs(outputs, self.limits):
            return replace(self, fault="the server committed to something that is no output"), []
        return replace(self, outputs=end), outputs

    def with_results(self, results: Mapping[int, bytes]) -> "BundleAudit":
        """`results` has the hash of the auditor's own output for some of the sample.

        One wrong result is enough: a cheat may have left no time to run the rest.
        """
        if self.hashes is None or self.fault:
            return self
        run = [i for i in self.sample if i in results]
        wrong = tuple(i for i in run if results[i] != self.hashes[32 * i : 32 * i + 32])
        fault = f"{len(wrong)} of {len(run)} sampled outputs are wrong" if wrong else None
        return replace(self, is_run=len(run) == len(self.sample), wrong=wrong, fault=fault)

    def with_silence(self, elapsed: float) -> "BundleAudit":
        """The server's time is up, and the auditor was there to hear it."""
        needs = self.needs(elapsed)
        for what, is_lacking in (
            ("the hashes of the outputs", needs.hashes),
            ("the sampled inputs", bool(needs.inputs)),
            ("the outputs that the client lacks", needs.outputs_from is not None),
        ):
            if is_lacking:
                return replace(self, fault=f"the server did not bring {what} in time")
        return self

    @property
    def report(self) -> Report:
        return Report(self.task.hex(), self.sample, self.fault, self.wrong)

    @property
    def verdict(self) -> bytes | None:
        if self.fault:
            return self.report.digest()
        if self.hashes is not None and self.is_run and self._is_delivered:
            return bundles.outputs_root(self.hashes)
        return None

    @property
    def _is_delivered(self) -> bool:
        return bool(self.client_has_outputs) or self.outputs == self.items.count

    def draw(self, secret: bytes) -> tuple[int, ...]:
        """It follows from the secret, so that even a lost state folder gives no second sample."""
        seed = hmac.digest(secret, b"bondwork sample 1\n" + self.task + self.commitment, sha256)
        return tuple(sorted(random.Random(seed).sample(range(self.items.count), self.items.sample)))
