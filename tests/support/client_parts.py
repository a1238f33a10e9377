"""Deals, offers, tasks and a client's store, made without a chain."""

from dataclasses import replace

from bondwork._client.planning.plan import Group
from bondwork._client.planning.quote import Quote
from bondwork._client.store.attempt import Attempt, State
from bondwork._client.store.deal import Deal
from bondwork._party.peer import Contact
from bondwork._protocol.offers import BundleTerms, MeteringTerms, Offer, Staking, Storage, Tariff
from bondwork._work.spec import Limits

CLIENT, A, B, C, AUDITOR = (f"0x{str(n) * 40}" for n in range(1, 6))
LIMITS = Limits(fuel=10**6, output=100)


def deal(*servers, **terms):
    contacts = tuple(Contact(f"http://{address}", address) for address in servers or [A])
    usual = Deal(
        contacts, Contact("http://auditor", AUDITOR), 3600, 3600, 3600, 1, None, 0, "audit"
    )
    return replace(usual, **terms)


def quote(server=A, scale=1, fund=10**18, storage=None, **bundles):
    """A plain task costs 10,100 and an item 200, times `scale`; an audit three times as much."""

    def tariff(times):
        terms = {"max_items": 65_536, "max_size": 1 << 34} | bundles
        return Tariff(10_000 * times, 100 * times, bundles=BundleTerms(100 * times, 0, **terms))

    staking, room = Staking((AUDITOR,), fund, 600, 86_400), storage and Storage(storage)
    return Quote(
        Offer("server", server, 1, CLIENT, tariff(scale), staking, storage=room),
        Offer("auditor", AUDITOR, 1, CLIENT, tariff(3)),
        str,
    )


def metering_quote(server=A, max_fuel=10**14, **terms):
    """Its parties have the prices of `quote`, four slots, and a rate of 10**9 fuel a second."""
    plain = quote(server, metering=MeteringTerms(10**9, 4), **terms)
    limits = Limits(max_fuel, output=16 << 20)
    server, auditor = (replace(o, tariff=replace(o.tariff, limits=limits)) for o in plain[:2])
    return plain._replace(server=server, auditor=auditor)


def group(inputs, fuel=LIMITS.fuel, budget=None, use=None):
    inputs = [b"%d" % n for n in range(inputs)] if isinstance(inputs, int) else inputs
    limits = replace(LIMITS, fuel=fuel)
    return Group("primes-v1", limits, list(map(len, inputs)), inputs.__iter__, budget, use=use)


def task(**fields):
    usual = dict.fromkeys(Attempt._fields) | {
        **{"number": 1, "job": "job", "position": 0, "items": 0, "sample": 0, "tries": 1},
        **{"passed_on": 0},
        **{"avoided": "", "state": State.DELIVERED, "server": A, "doubtful": False},
        **{"id": bytes(32), "secret": bytes(32), "deal": deal()},
    }
    return Attempt(**usual | fields)
