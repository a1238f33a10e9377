"""The audit of a bundle rests on the server, and this module plays the client's part in it."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from functools import partial

from bondwork._base import clock
from bondwork._base.log import warn
from bondwork._base.text import printable
from bondwork._client.engine import settling, settling_rules
from bondwork._client.engine.requests import Requests
from bondwork._client.engine.reveal import commits_to
from bondwork._client.store.attempt import Attempt, State
from bondwork._client.store.store import Store
from bondwork._party.peer import Peer
from bondwork._protocol import bundles, messages
from bondwork._protocol.bundles import AnyWork, Bundle, Report
from bondwork._protocol.ledger import Ledger
from bondwork._work.blobs import BlobFolder, DamagedBlob

_SERVER_FIRST_SECONDS = 3.0
"""The server has this long to bring the auditor what it needs, before the client does."""
_REPORT_SECONDS = 30.0
"""An auditor can restart in this time. Without its report, no item is known to be audited."""


class BundleAudits:
    def __init__(self, store: Store, requests: Requests) -> None:
        self._store, self._requests = store, requests
        self._since: dict[Hashable, float] = {}
        """This says when each audit, and then its verdict, was first seen."""

    def tend(
        self, ledger: Ledger, tasks: Mapping[bytes, Attempt], owed: list[Attempt], now: float
    ) -> None:
        audited = [tasks[task] for task in ledger.audits if task in tasks]
        # The client has no word in the audit of a metered bundle.
        audited = [task for task in audited if task.items and not task.meter]
        unreported = list(filter(settling_rules.lacks_report, owed))
        keys = [(task.id, task.verdict) for task in audited + unreported]
        self._since = {key: self._since.get(key, clock.monotonic()) for key in keys}
        for task in audited:
            self._take_part(task, ledger.audits[task.id].audit.commitment)
        for task in unreported:
            ask, done = partial(Peer.report, task=task.id), partial(self._reported, task.id, now)
            if clock.monotonic() - self._since[task.id, task.verdict] > _REPORT_SECONDS:
                done(Report(task.id.hex(), ()))
            else:
                self._requests.run(("report", task.id), "auditor", task.deal.auditor, ask, done)

    def _take_part(self, task: Attempt, commitment: bytes) -> None:
        topic = "audit", task.id
        if not self._requests.is_free(topic, "auditor", task.deal.auditor):
            return
        bundle = None
        if clock.monotonic() - self._since[task.id, task.verdict] > _SERVER_FIRST_SECONDS:
            try:
                bundle = self._store.works.work(task.work)
            except DamagedBlob as error:
                warn(str(error))
        files = self._store.works.files
        is_sound = commits_to(task.id, commitment, task.output)
        has_outputs = is_sound and bool(files.find(task.packed_outputs))
        ask = partial(_answer, task, has_outputs, bundle, files)
        self._requests.run(topic, "auditor", task.deal.auditor, ask, bool)

    def _reported(self, id: bytes, now: float, report: Report | None) -> bool:
        """Only a report of a fault is vouched for by the chain."""
        store = self._store
        with store.transaction():
            task = store.tasks.find(id)
            if report is None or task is None or task.state != State.OWED or task.report:
                return False
            if report.fault and task.verdict not in report.verdicts():
                return False
            fault = report.fault and printable(report.fault)
            if fault:
                warn(f"a bundle of {task.items:,} items was slashed: {fault}")
            task = store.tasks.change(task, report=json.dumps(asdict(report) | {"fault": fault}))
            settling.advance(store, task, now)
        return True


def _answer(
    task: Attempt, has_outputs: bool, bundle: AnyWork | None, files: BlobFolder, peer: Peer
) -> bool:
    """Say whether the outputs are here and, given the `bundle`, bring what the auditor lacks."""
    needs = peer.audit(messages.Evidence(task.id, has_outputs))
    if needs is None or not isinstance(bundle, Bundle):
        return False
    if needs.bundle:
        return bool(peer.upload({task.id: bundle}, files))
    if needs.inputs:
        inputs = bundles.unpack(files.read(bundle.items.packed))
        tree, size = bundle.items.check(inputs), 0
        proven = []
        for index in needs.inputs[: messages.MAX_TASKS]:
            if index < len(inputs) and size < messages.FULL:
                proven.append(messages.ProvenInput(index, inputs[index], tree.proof(index)))
                size += len(inputs[index])
        peer.audit(messages.Evidence(task.id, has_outputs, inputs=proven))
    return False
