"""A client makes these checks before it locks any money."""

import math
from collections.abc import Sequence

from bondwork._base.errors import BondworkError
from bondwork._base.text import counted
from bondwork._chain.escrow import Asset
from bondwork._chain.gas import GasRules
from bondwork._chain.wallet import Wallet
from bondwork._client.planning.plan import Plan
from bondwork._client.planning.quote import Quote
from bondwork._client.planning.spread import MAX_OPEN_TASKS
from bondwork._client.store.deal import Deal
from bondwork._protocol.offers import Offer

_MOST_SKEW = 90
"""A signed request lives for two minutes, by the clock of whoever gets it."""


def gas_needed(rules: GasRules, new: int, already_open: int, audited: float) -> int:
    """Count the gas to submit `new` tasks, and to reveal or refund them and the open ones.

    The server decides how many releases there are, and slow tasks come back one at a time.
    """
    tasks = new + already_open
    audits = min(tasks, 1 + math.ceil(tasks * audited))
    plain, drawn = (max(rules.reveal(1, 1, n), rules.refund(1)) for n in (0, 1))
    # A wallet must hold a call's whole limit, but pays only for what is used.
    spent = (tasks - audits) * rules.spent(plain) + (audits - 1) * rules.spent(drawn)
    return rules.submit(new) + spent + drawn


def require_parties_gas(deal: Deal, plan: Plan, quotes: Sequence[Quote]) -> None:
    """Only what is open at a time counts, since an operator may add to a wallet later."""
    part = min(MAX_OPEN_TASKS / max(plan.tasks, 1), 1)
    plain = plan.tasks - plan.bundles
    challenged = plain * deal.challenged_share(False) + plan.bundles * deal.challenged_share(True)
    for role, offers, needed in (
        ("server", [quote.server for quote in quotes], plan.tasks),
        ("auditor", [quotes[0].auditor], max(challenged, plan.sample)),
    ):
        room = sum(math.inf if offer.gas_for is None else offer.gas_for for offer in offers)
        if room < (needed := round(needed * part)):
            raise BondworkError(
                f"the {role}'s wallet has gas for only {counted(int(room), 'task')}, and the job"
                f" needs it for {needed:,}: ask its operator to add coins"
            )


def gas_problem(
    wallet: Wallet, rules: GasRules, new: int, already_open: int, audited: float
) -> str | None:
    """A client that cannot pay for a reveal has every task audited at its cost."""
    needed = wallet.coins_for(gas_needed(rules, new, already_open, audited))
    if (held := wallet.node.coins(wallet.address)) >= needed:
        return None
    show = Asset().format
    return (
        f"the wallet of {wallet.address} holds {show(held)}: too little for the gas to submit"
        f" and then reveal, which may take {show(needed)}"
    )


def require_close_clocks(
    ours: float, name: str, offer: Offer, whose: str = "this machine's"
) -> None:
    """`ours` is what the clock that `whose` names showed when the offer came."""
    if offer.time is not None and abs(skew := offer.time - ours) > _MOST_SKEW:
        side = "ahead of" if skew > 0 else "behind"
        raise BondworkError(
            f"the clock of {name} is {abs(skew):.0f} s {side} {whose},"
            " so signed requests would be refused: set both clocks"
        )
