"""Report what a demo came to, as tables and as JSON."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

from bondwork._base.amounts import format_amount
from bondwork._base.text import counted, table
from bondwork._chain.escrow import Escrow
from bondwork._client.results import Receipt
from bondwork._demo.cheating import Cheating
from bondwork._local.cheat import Cheat

_OUTCOMES = {"matched": "audited, paid", "slashed": "audited, SLASHED"}
_CHEATED = {"fake": "faked", "pad": "padded", "understate": "understated"}


class TaskRow(NamedTuple):
    name: str
    client: int
    receipt: Receipt
    cheated: bool
    is_wrong: bool
    """It says whether the client was left with a made-up output."""
    doubtful: bool


class PartyRow(NamedTuple):
    name: str
    address: str
    gain: int
    gas: int


@dataclass(frozen=True)
class Report:
    escrow: Escrow
    policy: str
    tasks: list[TaskRow]
    audited: int
    """The receipts do not tell this, since the sample of a slashed metered bundle is private."""
    parties: list[PartyRow]
    left_in_escrow: int
    cheating: Cheating
    cheat_by: Cheat

    def summary(self) -> dict[str, Any]:
        receipts = [task.receipt for task in self.tasks]
        return {
            "escrow": self.escrow.address,
            "token": self.escrow.asset.token,
            "policy": self.policy,
            "tasks": len(receipts),
            "paid": sum(receipt.wage > 0 for receipt in receipts),
            "audited": self.audited,
            "slashed": sum(receipt.outcome == "slashed" for receipt in receipts),
            "refunded": sum(receipt.outcome == "refunded" for receipt in receipts),
            "cheated": sum(task.cheated for task in self.tasks),
            "wrong": sum(task.is_wrong for task in self.tasks),
            "doubtful": sum(task.doubtful for task in self.tasks),
            "saved": self.cheating.saved,
            "lost": self.cheating.lost,
            "expected_loss": self.cheating.expected_loss,
            "gas_used": sum(party.gas for party in self.parties),
            "left_in_escrow": self.left_in_escrow,
        }

    def fields(self) -> dict[str, Any]:
        return {
            **self.summary(),
            "parties": [party._asdict() for party in self.parties],
            "receipts": [
                {"name": t.name, "client": t.client, "cheated": t.cheated, **vars(t.receipt)}
                for t in self.tasks
            ],
        }

    def text(self) -> str:
        asset, totals = self.escrow.asset, self.summary()

        def money(amount: int) -> str:
            return format_amount(amount, asset.decimals, places=6)

        header = ("task", "client", "wage", "deposit", "audit chance", "outcome")
        how = _CHEATED[self.cheat_by]
        tasks = table(header, (_line(rows, money, how) for rows in self._on_chain()), "<>>>><")
        parties = table(
            ("party", "gain or loss", "gas"),
            ((p.name, "+" * (p.gain > 0) + money(p.gain), f"{p.gas:,}") for p in self.parties),
            "<>>",
        )
        counts = "{paid} paid, {audited} audited, {cheated} {how}, {slashed} slashed"
        gas = totals["gas_used"]
        return (
            f"\n{tasks}\n\n{parties}\n\n"
            f"Money is in {asset.symbol}, before gas and the cost of computing.\n"
            f"{len(self.tasks)} tasks, {self.policy} policy: {counts.format(**totals, how=how)},"
            f" {totals['refunded']} refunded.\n"
            f"{self._cheating(money)}"
            f"Gas: {gas:,} in all, {gas // len(self.tasks):,} a task.\n"
            f"After everyone withdrew, the escrow {self.escrow.address}"
            f" holds {asset.format(self.left_in_escrow)}."
        )

    def _on_chain(self) -> list[list[TaskRow]]:
        """Return the rows of each plain task or bundle."""
        if all(task.receipt.item is None for task in self.tasks):
            return [[task] for task in self.tasks]
        by_client = sorted(self.tasks, key=lambda task: task.client)
        return [list(rows) for _, rows in groupby(by_client, lambda task: task.receipt.task)]

    def _cheating(self, money: Callable[[int], str]) -> str:
        """A cheater is still paid for what is not audited, which is no gain until compared."""
        saved, lost, expected = self.cheating
        if not (saved or expected):
            return ""
        wrong = [task for task in self.tasks if task.is_wrong]
        named = f", and the clients name {sum(task.doubtful for task in wrong):,} as doubtful"
        gain = {
            "fake": "Faking saved the server {} in computing",
            "pad": "Padding added {} to the server's bills",
            "understate": "Understating took {} off the server's bills",
        }[self.cheat_by]
        return (
            f"{gain.format(money(abs(saved)))}. Being caught cost it"
            f" {money(lost)} in wages and deposits, where {money(expected)} was to be expected.\n"
            f"{counted(len(wrong), 'wrong output')} got through{named if wrong else ''}.\n"
        )


def _line(rows: list[TaskRow], money: Callable[[int], str], how: str) -> tuple[object, ...]:
    name, client, receipt, *_ = rows[0]
    faked = sum(row.cheated for row in rows)
    if receipt.item is not None:
        name = f"bundle of {len(rows):,}"
    note = f" ({how})" if faked == len(rows) else f" ({faked:,} {how})" * bool(faked)
    return (
        *(name, client, money(sum(row.receipt.wage for row in rows)), money(receipt.deposit)),
        f"{receipt.audit_probability:.2%}",
        _OUTCOMES.get(receipt.outcome, receipt.outcome) + note,
    )
