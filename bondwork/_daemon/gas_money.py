"""Whether a party's wallet can pay for the transactions that it owes."""

from typing import NamedTuple

from bondwork._chain.escrow import Asset
from bondwork._chain.wallet import Wallet
from bondwork._party.background import Cached

_FRESH_POLLS, _BUSY_POLLS = 10, 30
_IDLE_SECONDS = 900
_WAIT_SECONDS = 0.5


class _Reading(NamedTuple):
    coins: int
    gas_price: int


class GasMoney:
    def __init__(self, wallet: Wallet) -> None:
        self._wallet = wallet
        self._fresh = _FRESH_POLLS * wallet.pace.poll
        self._reading = Cached(
            lambda: _Reading(wallet.node.coins(wallet.address), wallet.coins_for(1))
        )
        self.owed = 0
        """This is the gas for what the party has taken on, and for one task more."""
        self.each = 0
        """Each further task takes this much gas."""

    @property
    def coins(self) -> int | None:
        return self._reading.value.coins if self._reading.value else None

    def keep_track(self, is_busy: bool) -> None:
        self._reading.refresh(_BUSY_POLLS * self._wallet.pace.poll if is_busy else _IDLE_SECONDS)

    def freshen(self) -> None:
        """Call this before a client relies on it. A slow node is not waited for."""
        self._reading.refresh(self._fresh)
        self._reading.wait(_WAIT_SECONDS)

    def room(self) -> int | None:
        """Say how many more tasks it can pay for, if that is known."""
        if (found := self._reading.value) is None or not self.each:
            return None
        spare = found.coins // max(found.gas_price, 1) - self.owed
        return max(1 + spare // self.each, 0)

    def shortage(self) -> str | None:
        found = self._reading.value
        if found is None or found.coins >= self.owed * found.gas_price:
            return None
        held, needed = (Asset().format(n) for n in (found.coins, self.owed * found.gas_price))
        return f"its wallet {self._wallet.address} holds {held}, and needs {needed} for gas"
