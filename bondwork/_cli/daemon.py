"""What the commands `server` and `auditor` share."""

import argparse
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bondwork._base.log import log, show_log, warn
from bondwork._base.network.listen import listening
from bondwork._base.network.urls import is_loopback
from bondwork._chain.checks import clock_problem
from bondwork._chain.node import NodeError
from bondwork._cli.options import NODE, SENDING, settings_from
from bondwork._config.settings import Settings
from bondwork._daemon.routes import Daemon, application

DAEMON_SETTINGS = (
    *("host", "port", "base-price", "fuel-price", "item-price", "data-price"),
    *("max-fuel", "max-memory", "max-input", "max-output", "max-module", "max-shared"),
    *("fuel-rate", "max-items", "max-bundle", "sender-storage", "max-storage", "allow-function"),
    *("max-compile-time", "max-compile-memory", "compile-cache", "workers", "dask", "log-format"),
    *(*NODE, "confirmations", *SENDING),
)


def daemon_settings(args: argparse.Namespace, role: str) -> Settings:
    settings = settings_from(args, role)
    show_log(as_json=settings.log_format == "json")
    return settings


@contextmanager
def serving(daemon: Daemon, settings: Settings, usual_port: int) -> Iterator[None]:
    """Start, run the block, and go on until interrupted. Stopping at any point loses nothing."""
    host, port = settings.host, usual_port if settings.port is None else settings.port
    party = daemon.party
    gc.freeze()  # Or each full collection would walk all that was imported.
    with listening(application(daemon), host, port) as url:
        party.start()
        if not is_loopback(host):
            warn("inputs and outputs travel unencrypted: put a TLS proxy in front")
        with suppress(NodeError):
            if problem := clock_problem(party.escrow.node):
                warn(problem)
        yield
        with suppress(KeyboardInterrupt):
            print(f"The {party.role} is ready at {party.address}@{url}", flush=True)
            while True:
                party.turn()
    log.info("stopped")
