"""Turns the settings that a server and an auditor share into a tariff, room and workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from bondwork._base.errors import BondworkError
from bondwork._chain.checks import require_our_code
from bondwork._chain.escrow import Escrow
from bondwork._chain.wallet import Wallet
from bondwork._config.settings import Settings
from bondwork._daemon.computing.computing import Submits
from bondwork._daemon.storage.storage import Space
from bondwork._party.party import state_file
from bondwork._protocol.offers import BundleTerms, MeteringTerms, ProgramTerms, Tariff
from bondwork._runners.opening import open_runner
from bondwork._runners.runner import Runner
from bondwork._sandbox.execute import check_engine
from bondwork._store.works import blob_folder
from bondwork._work import functions
from bondwork._work.host import CompileBounds
from bondwork._work.spec import NEWEST_VERSION, Limits

Wrap = Callable[[Runner], Submits]
_MOST_FUEL_ON_VERSION_1 = 10**13
"""Released parties use such escrows, and cannot read an offer of more."""


def tariff_of(settings: Settings, escrow: Escrow, usual: Tariff) -> Tariff:
    base_price, fuel_price = settings.base_price, settings.fuel_price
    # The usual prices are in wei, which mean nothing for a token.
    if escrow.asset.token and None in (base_price, fuel_price):
        raise (Settings.base_price if base_price is None else Settings.fuel_price).missing()
    names = set(settings.allow_function or usual.functions) - {"none"}
    if missing := names - functions.installed():
        installed = ", ".join(sorted(functions.installed()))
        raise BondworkError(
            f"the function {min(missing)} is not installed (these are: {installed})"
        )
    fuel_price = usual.fuel_price if fuel_price is None else fuel_price
    item_price = fuel_price if settings.item_price is None else settings.item_price
    data_price = item_price // 1000 if settings.data_price is None else settings.data_price
    fuel, metering = min(settings.max_fuel, _MOST_FUEL_ON_VERSION_1), None
    if escrow.can_meter:
        fuel = settings.max_fuel
        metering = MeteringTerms(
            settings.fuel_rate, keeps_outputs=settings.keep_outputs, max_window=settings.max_window
        )
    return Tariff(
        usual.base_price if base_price is None else base_price,
        fuel_price,
        Limits(fuel, settings.max_memory, settings.max_output),
        settings.max_input,
        tuple(sorted(names)),
        ProgramTerms(
            settings.max_module, min(settings.max_shared, *space_of(settings)), NEWEST_VERSION
        ),
        BundleTerms(item_price, data_price, settings.max_items, settings.max_bundle, metering),
    )


def space_of(settings: Settings) -> Space:
    return Space(settings.max_storage, min(settings.sender_storage, settings.max_storage))


@contextmanager
def workers_of(
    settings: Settings, wallet: Wallet, escrow: Escrow, role: str, wrap: Wrap | None
) -> Iterator[Submits]:
    require_our_code(escrow)
    if settings.dask is None:
        check_engine()
    blobs = blob_folder(state_file(wallet, escrow, role))
    bounds = CompileBounds(
        settings.max_compile_time, settings.max_compile_memory, settings.compile_cache
    )
    with open_runner(settings.workers, settings.dask, blobs, bounds) as runner:
        yield wrap(runner) if wrap else runner
