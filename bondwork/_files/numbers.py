"""Numbers as people write them: decimal points or commas, and grouped thousands."""

import re
from collections.abc import Iterable

from bondwork._errors import BondworkError

_LONGEST = 120

_PARTS = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,' _]*\d)?[.,]?)(?P<power>e[+-]?\d{1,2})?"
    r" ?(?P<unit>[a-z]*)",
    re.ASCII,
)


def _written_with(decimal: str, grouping: str) -> re.Pattern[str]:
    # The middle groups of two digits are India's: 12,34,567.
    groups = rf"(?P<by>[{grouping}' _])(?:(?:\d{{3}}(?P=by))*|(?:\d\d(?P=by))+)\d{{3}}"
    return re.compile(rf"(?P<whole>\d*|[1-9]\d{{0,2}}{groups})(?:[{decimal}](?P<part>\d*))?")


_STYLES = {".": _written_with(".", ","), ",": _written_with(",", ".")}


def _readings(text: str) -> tuple[dict[str, str], str]:
    """The number in plain form under each decimal mark that fits it, and the word after it."""
    if len(text) > _LONGEST:
        return {}, ""
    parts = _PARTS.fullmatch(" ".join(text.lower().replace("’", "'").replace("−", "-").split()))
    if parts is None:
        return {}, ""
    found = {}
    for mark, style in _STYLES.items():
        match = style.fullmatch(parts["digits"])
        # Nobody groups the digits before an exponent.
        if match and not (parts["power"] and match["by"]):
            whole = re.sub(r"\D", "", match["whole"]) or "0"
            part = f".{match['part']}" if match["part"] else ""
            found[mark] = f"{parts['sign']}{whole}{part}{parts['power'] or ''}"
    return found, parts["unit"]


def decimal_mark(texts: Iterable[str], default: str | None) -> str | None:
    """The decimal mark that these numbers show: `default` if they show none, `None` if both."""
    marks: set[str] = set()
    for text in texts:
        if ("," in text or "." in text) and len(found := _readings(text)[0]) == 1:
            marks.update(found)
    if len(marks) > 1:
        return None
    return marks.pop() if marks else default


def read_number(text: str, mark: str | None) -> tuple[str, str]:
    """Split `1.234,5 Gwei` into `1234.5`, which `Decimal` and `float` read, and the unit `gwei`.

    `mark` is the file's decimal mark, if known. It matters only for the likes of `1,234`.
    """
    if text.isascii() and text.isdigit() and len(text) <= _LONGEST:
        return text, ""
    found, unit = _readings(text)
    if not found:
        raise BondworkError(f"{quoted(text)} is not a number")
    if len(set(found.values())) == 1:
        return found.popitem()[1], unit
    if mark is not None:
        return found[mark], unit
    small, large = sorted(found.values(), key=float)
    raise BondworkError(f"{quoted(text)} could be {small} or {large}: write {small}0 or {large}")


def quoted(text: str) -> str:
    """A user's text for an error message, cut short if it is long."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
