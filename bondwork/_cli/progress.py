"""Progress on stderr: one line that changes on a terminal, and a line now and then elsewhere."""

import sys
import time
from typing import Self

_LOG_SECONDS = 2.0


class ProgressLine:
    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._latest = self._shown = ""
        self._shown_at = -_LOG_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._print()
        if self._live and self._shown:
            print(file=sys.stderr)

    def show(self, text: str) -> None:
        self._latest = text
        if self._live or time.monotonic() - self._shown_at >= _LOG_SECONDS:
            self._print()

    def _print(self) -> None:
        if self._latest != self._shown:
            line = f"\r{self._latest}\x1b[K" if self._live else f"{self._latest}\n"
            print(line, end="", file=sys.stderr, flush=True)
            self._shown, self._shown_at = self._latest, time.monotonic()
