"""The audit of one bundle: what it needs, what evidence it takes, and what it finds. No I/O."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from bondwork._protocol import merkle
from bondwork._protocol.bundles import CLIENT_SPEAKS_BY, Items, Report
from bondwork._protocol.messages import Needs, Page, ProvenInput
from bondwork._protocol.metering.bill import checked
from bondwork._protocol.metering.listing import FalseListing, Listing
from bondwork._protocol.outline import Outline
from bondwork._protocol.structs import Audit, commitment


@dataclass(frozen=True)
class BundleAudit:
    """Each step returns the next state, which the auditor saves before it acts on it."""

    on_chain: Audit
    work: Outline
    items: Items
    listing: Listing | None = None
    sample: tuple[int, ...] = ()
    inputs: frozenset[int] = frozenset()
    """The inputs of these sampled items are here."""
    outputs: int = 0
    """So many of the listed outputs are here, from the first on."""
    client_has_outputs: bool | None = None
    fault: str | None = None
    wrong: tuple[int, ...] = ()
    is_run: bool = False
    """The whole sample has been run."""

    @property
    def task(self) -> bytes:
        return self.on_chain.task

    def needs(self, elapsed: float) -> Needs:
        """`elapsed` is the part of the audit window that is gone."""
        if self.fault:
            return Needs()
        if self.listing is None:
            return Needs(hashes=True)
        inputs = [] if self.is_run else [i for i in self.sample if i not in self.inputs]
        return Needs(inputs=inputs, outputs_from=self.outputs if self.asks(elapsed) else None)

    def asks(self, elapsed: float) -> bool:
        """Say whether the server has to bring outputs."""
        is_lacking = bool(self.work.meter) or self.client_has_outputs is False
        return (is_lacking or elapsed >= CLIENT_SPEAKS_BY) and not self._is_delivered

    def with_word(self, has_outputs: bool | None) -> "BundleAudit":
        """A client cannot take back that it has them: the server may have no time left."""
        if has_outputs is None or self.client_has_outputs or self.fault or self.work.meter:
            return self
        return replace(self, client_has_outputs=has_outputs)

    def with_listing(self, data: bytes, secret: bytes) -> "BundleAudit":
        if self.listing or self.fault:
            return self
        task, _, committed, wage, fee, _ = self.on_chain
        try:
            listing = checked(self.work, data, task, committed, wage, fee)
        except FalseListing as error:
            return replace(self, fault=str(error))
        return replace(self, listing=listing, sample=listing.sample(secret, task))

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
        if self.listing is None or self.fault or self._is_delivered or page.first != self.outputs:
            return self, []
        if len(self.inputs) < len(self.sample) and not self.is_run:
            # Or a server could fill the auditor's room, and so excuse itself from the sample.
            return self, []
        try:
            outputs = self.listing.read_page(page.first, page.data)
        except FalseListing as error:
            return replace(self, fault=str(error)), []
        return replace(self, outputs=page.first + len(outputs)), outputs

    def with_results(self, is_right: Mapping[int, bool]) -> "BundleAudit":
        """`is_right` says for some of the sample whether the auditor's own run agreed.

        One wrong result is enough: a cheat may have left no time to run the rest.
        """
        if self.listing is None or self.fault:
            return self
        run = [i for i in self.sample if i in is_right]
        wrong = tuple(i for i in run if not is_right[i])
        what = "outputs or their fuel" if self.work.meter else "outputs"
        fault = f"{len(wrong)} of {len(run)} sampled {what} are wrong" if wrong else None
        return replace(self, is_run=len(run) == len(self.sample), wrong=wrong, fault=fault)

    def with_silence(self, elapsed: float) -> "BundleAudit":
        """The server's time is up, and the auditor was there to hear it."""
        needs = self.needs(elapsed)
        for what, is_lacking in (
            ("the bill" if self.work.meter else "the hashes of the outputs", needs.hashes),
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
            report = self.report.without_details() if self.work.meter else self.report
            usual, other = report.verdicts()
            return other if commitment(self.task, usual) == self.on_chain.commitment else usual
        if self.listing and self.is_run and self._is_delivered:
            return self.listing.root
        return None

    @property
    def _is_delivered(self) -> bool:
        is_all_here = self.listing is not None and self.outputs == len(self.listing.indices)
        return bool(self.client_has_outputs) or is_all_here
