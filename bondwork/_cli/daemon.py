"""What the commands `server` and `auditor` share."""

from contextlib import suppress
from dataclasses import replace

from bondwork._chain.escrow import Asset
from bondwork._cli.options import SENDING
from bondwork._errors import BondworkError
from bondwork._http.listen import listening
from bondwork._http.service import application
from bondwork._log import log, warn
from bondwork._parties.offer import Tariff
from bondwork._parties.provider import Provider
from bondwork._settings import Settings
from bondwork._urls import is_loopback
from bondwork._work import functions
from bondwork._work.runners import Runner, open_runner
from bondwork._work.spec import Limits

DAEMON_SETTINGS = (
    *("host", "port", "base-price", "fuel-price"),
    *("max-fuel", "max-memory", "max-input", "max-output", "allow-function", "workers", "dask"),
    *("rpc", "escrow", "confirmations", *SENDING),
)


def tariff_of(settings: Settings, asset: Asset, usual: Tariff) -> Tariff:
    if asset.token:
        # The usual prices are in wei, which mean nothing for a token.
        settings.need("base-price")
        settings.need("fuel-price")
    names = set(settings.get("allow-function", usual.functions)) - {"none"}
    if missing := names - functions.installed():
        installed = ", ".join(sorted(functions.installed()))
        raise BondworkError(
            f"the function {min(missing)} is not installed (these are: {installed})"
        )
    limits = Limits(
        settings.get("max-fuel", usual.limits.fuel),
        settings.get("max-memory", usual.limits.memory),
        settings.get("max-output", usual.limits.output),
    )
    chosen = settings.chosen("base-price", "fuel-price", "max-input")
    return replace(usual, limits=limits, functions=tuple(sorted(names)), **chosen)


def runner_of(settings: Settings) -> Runner:
    return open_runner(settings.get("workers"), settings.get("dask"))


def serve(provider: Provider, settings: Settings, usual_port: int) -> None:
    """Run until interrupted. Stopping at any point loses nothing."""
    host = settings.get("host", "127.0.0.1")
    provider.step()
    with listening(application(provider), host, settings.get("port", usual_port)) as url:
        if not is_loopback(host):
            warn("inputs and outputs travel unencrypted: put a TLS proxy in front")
        print(f"The {provider.role} is ready at {provider.address}@{url}", flush=True)
        with suppress(KeyboardInterrupt):
            while True:
                provider.turn()
    log.info("stopped")
