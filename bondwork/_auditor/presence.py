"""Whether an auditor was there to hear a server, so that the server's silence counts. No I/O.

Times are on the monotonic clock: the chain's may jump.
"""

from dataclasses import dataclass

_MOST_AWAY = 0.1


@dataclass
class Watch:
    """It covers one audit, from the auditor's last turn before it opened."""

    since: float
    away_before: float
    asked_at: float
    """The auditor began then to need what it now needs."""
    heard_at: float
    """The server last brought something of use then, or else this is `asked_at`."""
    missed_until: float | None = None
    """The time until then was surely missed, as before a restart."""

    def ask(self, now: float) -> None:
        self.asked_at = self.heard_at = now


class Presence:
    def __init__(self, now: float, patience: float) -> None:
        """No running party takes `patience` seconds for a turn, or to answer."""
        self._patience = patience
        self._last_turn = self._sound_since = now
        self._away = 0.0

    def turn(self, now: float, is_sound: bool, busy_for: float = 0.0) -> None:
        """`now` is when it last caught up with the chain. Requests wait `busy_for` seconds."""
        gap, self._last_turn = now - self._last_turn, now
        if max(gap, busy_for) > self._patience or not is_sound:
            self._away += gap
            self._sound_since = now

    def watch(self, now: float, missed: bool = False) -> Watch:
        return Watch(self._last_turn, self._away, now, now, now if missed else None)

    def confirms_silence(self, watch: Watch, window: int) -> bool:
        """It judges as of the last turn. The chain's clock must say that the time is up."""
        now = self._last_turn
        streak = now - max(self._sound_since, watch.since, watch.missed_until or 0.0)
        if streak < min(self._patience, window / 2):
            return False
        away = self._away - watch.away_before
        if watch.missed_until is not None or away > _MOST_AWAY * (now - watch.since):
            return streak >= window / 2 and now - watch.asked_at >= window / 4
        # If the chain's clock leapt, a server that keeps answering is left to finish.
        return now - watch.asked_at >= window / 4 or now - watch.heard_at >= self._patience
