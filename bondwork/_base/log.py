import json
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime

from bondwork._base import clock
from bondwork._base.text import printable

log = logging.getLogger("bondwork")

_QUIET_SECONDS = 60
_MAX_REMEMBERED = 1000
_warned_at: dict[str, float] = {}


def warn(message: str) -> None:
    """Warn, but once a minute at most for one message: loops meet the same trouble each turn."""
    now = clock.monotonic()
    if now - _warned_at.get(message, -_QUIET_SECONDS) >= _QUIET_SECONDS:
        if len(_warned_at) > _MAX_REMEMBERED:
            _warned_at.clear()
        _warned_at[message] = now
        log.warning("%s", printable(message))


def say_last(message: str) -> None:
    """Say why a command ends: in the log if a program reads that, and else as a plain line."""
    if any(isinstance(handler, _ToStderr) and handler.as_json for handler in log.handlers):
        log.error("%s", message)
    else:
        print(message, file=sys.stderr)


def show_log(level: int = logging.INFO, as_json: bool = False) -> None:
    """Send the log to stderr. Other libraries' logs stay out: web3's names the node's whole URL."""
    log.handlers, log.propagate = [_ToStderr(as_json)], False
    log.setLevel(level)


class _ToStderr(logging.Handler):
    """It looks up `sys.stderr` for each line, since a progress bar may stand in for that."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        fields = {
            "time": moment.replace("+00:00", "Z"),
            "level": record.levelname,
            "message": record.getMessage(),
        }
        line = json.dumps(fields) if self.as_json else " ".join(fields.values())
        # A log that cannot be written, as on a full disk, must not stop the party.
        with suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()
