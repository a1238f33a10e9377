"""Show progress on stderr: as a bar on a terminal, and as plain lines elsewhere."""

import sys
from typing import TYPE_CHECKING, Self

from bondwork._base import clock
from bondwork._base.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

_LINE_SECONDS = 2.0


class ProgressBar:
    def __init__(self) -> None:
        self._bar = _rich_bar() if sys.stderr.isatty() else None
        self._latest = self._shown = ""
        self._shown_at = -_LINE_SECONDS

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.add_task("", total=None, rate="")
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()
        self._print()

    def show(self, text: str, done: float = 0, total: float | None = None) -> None:
        """`text` says it all, since there may be no bar."""
        self._latest = printable(text)
        if self._bar:
            (task,) = self._bar.tasks
            rate = f"{task.speed:,.{int(task.speed < 10)}f} tasks/s" if task.speed else ""
            self._bar.update(
                task.id, description=self._latest, completed=done, total=total, rate=rate
            )
        elif clock.monotonic() - self._shown_at >= _LINE_SECONDS:
            self._print()

    def _print(self) -> None:
        if self._latest != self._shown:
            print(self._latest, file=sys.stderr, flush=True)
            self._shown, self._shown_at = self._latest, clock.monotonic()


def _rich_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=None),
        TextColumn("{task.fields[rate]}", markup=False),
        TimeRemainingColumn(compact=True),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
