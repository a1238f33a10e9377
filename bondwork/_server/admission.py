"""Which tasks a server takes, and which it gives up so that they are refunded."""

import math
import sqlite3
from collections.abc import Callable, Mapping
from contextlib import suppress

from bondwork._base import clock
from bondwork._base.limits import MAX_AMOUNT
from bondwork._base.log import warn
from bondwork._daemon.access import NotYet
from bondwork._daemon.gas_money import GasMoney
from bondwork._daemon.holder import Holder
from bondwork._daemon.intake import Room
from bondwork._daemon.open_task import OpenTask, Stage
from bondwork._daemon.storage.quota import Charge
from bondwork._protocol import messages
from bondwork._protocol.messages import BUSY, CANCELLED, TOO_BUSY, Refusal
from bondwork._protocol.offers import Tariff
from bondwork._server.allowed_auditors import Auditors
from bondwork._server.backlog import Committed
from bondwork._server.rules import (
    Rules,
    auditor_wait,
    bundle_refusal,
    metering_refusal,
    terms_refusal,
)

CANCELLED_BY_CLIENT = Refusal(messages.CANCELLED_BY_CLIENT, CANCELLED)
_PACE_SECONDS = 0.5


def charge_of(task: OpenTask) -> Charge:
    """A task whose deposit is at stake always has room."""
    usage = task.usage(task.input_bytes, will_run=True)
    return Charge(task.entry.parties.client, usage, math.inf if task.entry.claim else 1)


class ServerAdmission:
    """Call it under the party's lock."""

    def __init__(
        self, holder: Holder, rules: Rules, tariff: Tariff, auditors: Auditors, gas_money: GasMoney
    ) -> None:
        self._holder, self._party, self._tasks = holder, holder.party, holder.tasks
        self._rules, self._tariff = rules, tariff
        self._auditors, self._gas_money = auditors, gas_money
        self._pace_at = 0.0
        self.checked_against: object = None
        """The held tasks were last found to suit the auditors in this situation."""

    def room(self, task: OpenTask) -> Room:
        if task.items:
            return Room(task.promised_bytes, frozenset([task.items.packed]))
        return Room(task.input_bytes + task.promised_bytes)

    def refusal(self, task: OpenTask) -> Refusal | None:
        if task.entry.claim:  # The deposit is at stake already.
            return None
        return task.refusal or (Refusal(reason) if (reason := self._reason(task)) else None)

    def refuse(self, refusals: Mapping[OpenTask, Refusal]) -> dict[bytes, Refusal]:
        """Return the refusals that are new. Their tasks are refunded in the next turns."""
        new = {t: why for t, why in refusals.items() if not t.entry.claim and not t.refusal}
        if not new:
            return {}
        for task, refusal in new.items():
            self._holder.refuse(task, refusal)
        try:
            self._holder.storage.tasks.refuse({task.entry: why for task, why in new.items()})
        except sqlite3.Error as error:
            self._holder.storage.cannot_save(error)
        for reason in {refusal.reason for refusal in new.values() if refusal.code != CANCELLED}:
            warn(f"refunding a task: {reason}")
        self._party.wake.set()
        return {task.entry.id: refusal for task, refusal in new.items()}

    def may_cancel(self, task: OpenTask) -> bool:
        return not task.entry.claim and not task.output and not self._has_begun(task)

    def turn_away_late(self) -> dict[bytes, Refusal]:
        named = map(
            self._tasks.all.__getitem__, self._holder.computing.too_late(self._party.clock.now)
        )
        late = (task for task in named if not self._is_owed(task))
        refusal = Refusal(f"{TOO_BUSY}, at the pace of the tasks before it", BUSY)
        return self.refuse(dict.fromkeys(late, refusal))

    def give_up(self, committed: Committed, waits_for: Callable[[OpenTask], str | None]) -> None:
        """Refuse the tasks that were taken, and can no longer be released."""
        fund, now, refusals = committed.fund, self._party.clock.now, dict[OpenTask, Refusal]()
        terms = self._auditors.situation(self._rules.auditor_patience)
        has_changed, self.checked_against = terms != self.checked_against, terms
        for task in committed.unsent(self._tasks.held.values()):
            if now >= self._given_up_at(task):
                is_waiting = task.stage is not Stage.COMPUTING
                why = (is_waiting and waits_for(task)) or "the release deadline is too near"
                refusals[task] = Refusal(f"{TOO_BUSY}: {why!s}", BUSY)
            elif self._is_owed(task):
                continue
            elif task.entry.task.audit_cost > fund.total and not fund.used:
                # No wage is on its way that could raise the fund.
                left = self._party.escrow.asset.format(fund.total)
                refusals[task] = Refusal(f"the fund is down to {left}, which cannot back it")
            elif has_changed:
                with suppress(NotYet):
                    # A price that has risen since does not count.
                    if reason := self._terms_refusal(task, MAX_AMOUNT):
                        refusals[task] = Refusal(reason)
        for task in committed.unsent(self._tasks.at(Stage.LOST)):
            if clock.monotonic() > (task.lost_at or 0.0) + self._rules.input_patience:
                refusals[task] = Refusal("its input was damaged, and did not come again")
        self.refuse(refusals)
        if clock.monotonic() >= self._pace_at:
            self._pace_at = clock.monotonic() + _PACE_SECONDS
            self.turn_away_late()
            self._holder.computing.make_way(now)

    def _has_begun(self, task: OpenTask) -> bool:
        computing, id = self._holder.computing, task.entry.id
        # A metered bundle is paid for its other items, even if one fails for ever.
        may_be_paid = task.entry.is_metered or not computing.has_failed(id)
        return bool(task.done) or (computing.has_begun(id) and may_be_paid)

    def _is_owed(self, task: OpenTask) -> bool:
        """Whether the task can be released with whatever is done, and so is not to be refunded."""
        return task.entry.is_metered and self._has_begun(task)

    def _given_up_at(self, task: OpenTask) -> float:
        if task.stage is Stage.HELD:
            return self._rules.hurry_at(task.entry)
        # A metered bundle goes in a transaction of its own, so its lateness harms no other.
        if task.entry.is_metered and task.output and not auditor_wait(task, self._auditors):
            return task.entry.batch.terms.release_by
        return self._rules.last_call(task.entry)

    def _reason(self, task: OpenTask) -> str | None:
        entry, is_new = task.entry, task.lost_at is None
        if reason := self._terms_refusal(task, entry.task.cost):
            return reason
        if is_new and self._party.clock.now > self._rules.hurry_at(entry):
            return "too little time is left until the release deadline"
        if (size := charge_of(task).usage.alone) > (most := min(self._holder.storage.space)):
            return f"it needs {size:,} bytes of storage, and the server allows {most:,}"
        if is_new and (reason := self._gas_money.shortage()):
            return f"the server takes no task just now: {reason}"
        listed = self._auditors.find(entry.parties.auditor)
        if is_new and listed and listed.offer.value and (why := listed.offer.value.unavailable):
            return f"the auditor takes no task just now: {why}"
        now, rules, auditors = self._party.clock.now, self._rules, self._auditors
        if is_new and entry.is_metered and (why := metering_refusal(task, now, rules, auditors)):
            return why
        return bundle_refusal(task, (), rules, auditors) if task.is_bundle else None

    def _terms_refusal(self, task: OpenTask, fee: int) -> str | None:
        return terms_refusal(task, fee, self._rules, self._tariff, self._auditors)
