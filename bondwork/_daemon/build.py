"""From settings to a server or an auditor with its workers.

The party that is yielded is not running yet: serve `routes.application(party)`, call `start`, and
then `turn` in a loop.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from bondwork._auditor.auditor import Auditor
from bondwork._base.errors import BondworkError
from bondwork._base.policies import Policy, make_policy
from bondwork._chain.checks import require_our_code
from bondwork._chain.escrow import Asset, Escrow
from bondwork._chain.wallet import Wallet
from bondwork._config.sandbox import compile_bounds
from bondwork._config.settings import Settings
from bondwork._daemon.computing.computing import Submits
from bondwork._daemon.holder import Space
from bondwork._party.party import state_file
from bondwork._party.peer import Contact
from bondwork._protocol.offers import (
    AUDITOR_TARIFF,
    SERVER_TARIFF,
    BundleTerms,
    ProgramTerms,
    Tariff,
)
from bondwork._runners.opening import open_runner
from bondwork._runners.runner import Runner
from bondwork._sandbox.execute import check_engine
from bondwork._server.rules import Rules
from bondwork._server.server import Server
from bondwork._store.works import blob_folder
from bondwork._work import functions
from bondwork._work.spec import NEWEST_VERSION, Limits

Wrap = Callable[[Runner], Submits]


@contextmanager
def open_server(
    settings: Settings,
    wallet: Wallet,
    escrow: Escrow,
    runner: Runner | None = None,
    *,
    policy: Policy | None = None,
    wrap: Wrap | None = None,
) -> Iterator[Server]:
    """A `runner` that is given stays open, and must read the blobs of the party's own folder."""
    rules = rules_of(settings, policy)
    tariff = tariff_of(settings, escrow.asset, SERVER_TARIFF)
    with (
        _running(settings, wallet, escrow, Server.role, runner, wrap) as submits,
        Server(wallet, escrow, tariff, submits, rules, _space_of(settings)) as server,
    ):
        server.meet_auditors()
        yield server


@contextmanager
def open_auditor(
    settings: Settings,
    wallet: Wallet,
    escrow: Escrow,
    runner: Runner | None = None,
    *,
    wrap: Wrap | None = None,
) -> Iterator[Auditor]:
    tariff, space = tariff_of(settings, escrow.asset, AUDITOR_TARIFF), _space_of(settings)
    with (
        _running(settings, wallet, escrow, Auditor.role, runner, wrap) as submits,
        Auditor(
            wallet, escrow, tariff, submits, space, settings.keep_inputs, settings.allow_server
        ) as auditor,
    ):
        yield auditor


def rules_of(settings: Settings, policy: Policy | None = None) -> Rules:
    if not settings.allow_auditor:
        raise Settings.allow_auditor.missing()
    if settings.min_window > settings.max_window:
        raise BondworkError("--min-window is longer than --max-window")
    return Rules(
        auditors=[Contact.parse(text, "auditor") for text in settings.allow_auditor],
        policy=policy or make_policy(settings.policy, settings.alpha, settings.beta),
        fund=settings.deposit,
        min_window=settings.min_window,
        max_window=settings.max_window,
        max_stake=settings.max_stake,
        client_share=settings.client_share,
        max_audit_cost=settings.max_audit_cost,
        upload_rate=settings.upload_rate,
    )


def tariff_of(settings: Settings, asset: Asset, usual: Tariff) -> Tariff:
    base_price, fuel_price = settings.base_price, settings.fuel_price
    # The usual prices are in wei, which mean nothing for a token.
    if asset.token and None in (base_price, fuel_price):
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
    return Tariff(
        usual.base_price if base_price is None else base_price,
        fuel_price,
        Limits(settings.max_fuel, settings.max_memory, settings.max_output),
        settings.max_input,
        tuple(sorted(names)),
        ProgramTerms(
            settings.max_module, min(settings.max_shared, *_space_of(settings)), NEWEST_VERSION
        ),
        BundleTerms(item_price, data_price, settings.max_items, settings.max_bundle),
    )


def _space_of(settings: Settings) -> Space:
    return Space(settings.max_storage, min(settings.sender_storage, settings.max_storage))


@contextmanager
def _running(
    settings: Settings,
    wallet: Wallet,
    escrow: Escrow,
    role: str,
    runner: Runner | None,
    wrap: Wrap | None,
) -> Iterator[Submits]:
    require_our_code(escrow)
    with ExitStack() as stack:
        if runner is None:
            if settings.dask is None:
                check_engine()
            blobs, bounds = blob_folder(state_file(wallet, escrow, role)), compile_bounds(settings)
            runner = stack.enter_context(
                open_runner(settings.workers, settings.dask, blobs, bounds)
            )
        yield wrap(runner) if wrap else runner
