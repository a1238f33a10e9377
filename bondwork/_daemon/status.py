"""What a daemon tells of itself: its offer, its health, and its figures for Prometheus."""

from collections.abc import Callable, Iterable, Iterator
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from bondwork._base import clock
from bondwork._daemon.access import Access
from bondwork._daemon.gas_money import GasMoney
from bondwork._daemon.holder import Holder
from bondwork._daemon.task_states import WITH_OUTPUT
from bondwork._protocol import messages
from bondwork._protocol.events import Outcome
from bondwork._protocol.offers import Offer, Storage, Tariff

_STUCK_SECONDS, _STUCK_POLLS = 60, 20
_STORED_STEP = 64 << 20
Gauge = tuple[str, str, float | None]


class Status(Collector):
    """`deadlines` gives those of the daemon's open tasks, and `gauges` any figures of its own."""

    def __init__(
        self,
        access: Access,
        holder: Holder,
        deadlines: Callable[[], Iterable[int]],
        gauges: Callable[[], list[Gauge]] = list,
    ) -> None:
        self._access, self._holder, self._party = access, holder, holder.party
        self._deadlines, self._gauges = deadlines, gauges
        self.gas_money = GasMoney(holder.party.wallet)
        self.is_listening = False
        self.busy_since: float | None = None
        """Requests have had to wait for a thread since then, on the monotonic clock."""

    def offer(self, tariff: Tariff, *own_routes: str) -> Offer:
        party = self._party
        self._access.look_soon(is_in_doubt=False)
        self.gas_money.freshen()
        return Offer(
            *(party.role, party.address, party.escrow.chain_id, party.escrow.address, tariff),
            routes=(messages.STATES, messages.PIECES, messages.ITEMS, *own_routes),
            storage=Storage(self._holder.storage.space.for_sender),
            time=clock.wall(),
            unavailable=self.gas_money.shortage(),
            gas_for=self.gas_money.room(),
        )

    @property
    def failing(self) -> str | None:
        """Say what is wrong with this machine, if anything has been just now."""
        if trouble := self._holder.storage.trouble:
            return trouble
        return (
            "its workers fail at the simplest task" if self._holder.computing.is_failing else None
        )

    @property
    def problem(self) -> str | None:
        """Say why the daemon cannot work just now, without the lock that a stuck one may hold."""
        party = self._party
        if party.trouble:
            return party.trouble
        if not party.last_turn or not party.is_current:
            return "it is catching up with the chain"
        idle = clock.wall() - party.last_turn
        if idle > max(_STUCK_SECONDS, _STUCK_POLLS * party.wallet.pace.poll):
            return f"its last turn ended {idle:.0f} s ago"
        return party.tracker.problem or self.failing or self.gas_money.shortage()

    def collect(self) -> Iterator[Metric]:
        party, holder = self._party, self._holder
        queue = GaugeMetricFamily("bondwork_tasks", "Open tasks by stage", labels=["stage"])
        with party.lock:
            queue.add_metric(["computing"], len(holder.computing))
            queue.add_metric(["computed"], len(holder.tasks.at(*WITH_OUTPUT)))
            deadline = min(self._deadlines(), default=None)
            stored = _rounded_up(holder.storage.used()) if party.is_current else None
        for name, meaning, value in [
            ("healthy", "1 if /healthz answers 200", self.problem is None),
            ("wallet_wei", "Coins for gas", self.gas_money.coins),
            ("stored_bytes", "The size of the state", stored),
            ("last_turn_timestamp_seconds", "When the last whole turn ended", party.last_turn),
            (
                "nearest_deadline_timestamp_seconds",
                "The next deadline of an open task, by the chain's clock",
                deadline,
            ),
            *self._gauges(),
        ]:
            if value is not None:
                yield GaugeMetricFamily(f"bondwork_{name}", meaning, float(value))
        yield queue
        ended = CounterMetricFamily(
            "bondwork_outcomes", "Tasks that have ended since the start", labels=["outcome"]
        )
        for outcome in get_args(Outcome):
            ended.add_metric([outcome], holder.outcomes[outcome])
        yield ended


def _rounded_up(stored: int) -> int:
    """The exact figure would tell a client how large the outputs are that it has not paid for."""
    return stored + -stored % _STORED_STEP
