"""Read numbers as people write them: decimal points or commas, and grouped thousands."""

import re
from collections.abc import Iterable, Mapping

from bondwork._base.errors import BondworkError

_LONGEST = 120

# Full-width forms and typographer's marks. Unicode's own folding would turn 10² into 102.
_PLAIN = {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)} | {0x2019: "'", 0x2212: "-"}

_PARTS = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,' _]*\d)?[.,]?)(?P<power>e[+-]?\d{1,2})?"
    r" ?(?P<unit>[a-z]*)",
    re.ASCII,
)


def _written_with(decimal: str, grouping: str) -> re.Pattern[str]:
    # The middle groups of two digits are India's: 12,34,567.
    groups = rf"(?P<by>[{grouping}' _])(?:(?:\d{{3}}(?P=by))*|(?:\d\d(?P=by))+)\d{{3}}"
    return re.compile(rf"(?P<whole>\d*|[1-9]\d{{0,2}}{groups})(?:[{decimal}](?P<part>\d*))?")


_OTHER = {".": ",", ",": "."}
_STYLES = {mark: _written_with(mark, other) for mark, other in _OTHER.items()}


def _readings(text: str) -> tuple[dict[str, str], str]:
    """Give the plain number under each decimal mark that fits it, and the word after it."""
    if len(text) > _LONGEST:
        return {}, ""
    parts = _PARTS.fullmatch(" ".join(text.translate(_PLAIN).lower().split()))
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


def settled_marks(texts: Iterable[str], points: bool) -> dict[str, str]:
    """Find for `.` and `,` the decimal mark under which to read it in the likes of `1,234`.

    A mark is left out if the other numbers do not show what it means. `points` says that a point
    is a decimal mark unless they show otherwise.
    """
    decimal, grouping = set[str](), set[str]()
    for text in texts:
        if not text.isdigit() and len(found := _readings(text)[0]) == 1:
            (mark,) = found
            decimal.add(mark)
            grouping.update(_OTHER[mark] if _OTHER[mark] in text else "")
    if len(decimal) != 1:
        return {".": "."} if points and not decimal else {}
    # A wrong guess is off by a thousand, so a decimal comma elsewhere is not enough to take a
    # point for a thousands mark: some number must plainly use it as one.
    return dict.fromkeys(decimal | grouping, decimal.pop())


def read_number(text: str, marks: Mapping[str, str]) -> tuple[str, str]:
    """Split `1.234,5 Gwei` into `1234.5`, which `Decimal` and `float` read, and the unit `gwei`.

    `marks` comes from `settled_marks`, and matters only for the likes of `1,234`.
    """
    if text.isascii() and text.isdigit() and len(text) <= _LONGEST:
        return text, ""
    found, unit = _readings(text)
    if not found:
        raise BondworkError(f"{quoted(text)} is not a number")
    if len(set(found.values())) == 1:
        return found.popitem()[1], unit
    if mark := marks.get("," if "," in text.translate(_PLAIN) else "."):
        return found[mark], unit
    small, large = sorted(found.values(), key=len, reverse=True)
    raise BondworkError(f"{quoted(text)} could be {small} or {large}: write {small}0 or {large}")


def quoted(text: str) -> str:
    """Quote a user's text for an error message, cut short if it is long."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
