"""A party's health, and its figures for Prometheus."""

from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from bondwork._base import clock
from bondwork._daemon.service import Service
from bondwork._protocol.events import Outcome
from bondwork._server.server import Server

_STUCK_SECONDS, _STUCK_POLLS = 60, 20


def problem_of(service: Service) -> str | None:
    """Why the party cannot do its work just now. Needs no lock, which a stuck party may hold."""
    if service.trouble:
        return service.trouble
    if not service.last_turn or not service.is_current:
        return "it is catching up with the chain"
    idle = clock.wall() - service.last_turn
    if idle > max(_STUCK_SECONDS, _STUCK_POLLS * service.wallet.pace.poll):
        return f"its last turn ended {idle:.0f} s ago"
    return service.tracker.problem or service.failing or service.gas_money.shortage()


def exposition(service: Service) -> bytes:
    registry = CollectorRegistry(auto_describe=False)
    registry.register(_Figures(service))
    return generate_latest(registry)


class _Figures(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        service, figures = self._service, self._service.figures()
        gauges = [
            ("healthy", "1 if /healthz answers 200", problem_of(service) is None),
            ("wallet_wei", "Coins for gas", service.gas_money.coins),
            ("stored_bytes", "The size of the state", figures.stored_bytes),
            ("last_turn_timestamp_seconds", "When the last whole turn ended", service.last_turn),
            (
                "nearest_deadline_timestamp_seconds",
                "The next deadline of an open task, by the chain's clock",
                figures.nearest_deadline,
            ),
        ]
        if isinstance(service, Server):
            locked = service.ledger.staked[service.address]
            gauges += [
                ("fund", "All that can be staked, in the asset's smallest unit", service.fund),
                ("fund_locked", "The part of the fund that is under deposits", locked),
            ]
        for name, meaning, value in gauges:
            if value is not None:
                yield GaugeMetricFamily(f"bondwork_{name}", meaning, float(value))
        queue = GaugeMetricFamily("bondwork_tasks", "Open tasks by stage", labels=["stage"])
        queue.add_metric(["computing"], figures.computing)
        queue.add_metric(["computed"], figures.computed)
        yield queue
        ended = CounterMetricFamily(
            "bondwork_outcomes", "Tasks that have ended since the start", labels=["outcome"]
        )
        for outcome in get_args(Outcome):
            ended.add_metric([outcome], service.outcomes[outcome])
        yield ended
