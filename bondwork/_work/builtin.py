"""The built-in functions have fixed outputs and fuel figures: a change needs a new name.

Nothing here may depend on Python's version or settings. Hence explicit character classes instead
of Unicode tables, numbers of bounded length, no deep recursion, and no possessive quantifiers
(which Python matched wrongly before 3.11.5).
"""

import codecs
import json
import re
from collections import Counter
from contextlib import suppress
from itertools import accumulate, compress
from math import isqrt
from operator import mul

from bondwork._work.functions import Metered

_CALL_FUEL = 100_000

_MAX_HIGH = 10**12
_SEGMENT = 1 << 22
_RANGE = re.compile(r"\s*([0-9]{1,13})\s+([0-9]{1,13})\s*", re.ASCII)

_MAX_MATRIX_INPUT = 4 << 20
_MAX_CELLS = 1_000_000
_WITHOUT_KEYS = re.compile(r"[ \t\r\n]*\{[-0-9,:\[\] \t\r\n]*\}[ \t\r\n]*")
_LONG_NUMBER = re.compile(r"[0-9]{19}")
_NOT_MATRICES = 'matmul-v1 takes {"a": [[…]], "b": [[…]]}, with integers of up to 18 digits'

# ASCII letters and digits, and all beyond ASCII but for the common blocks of punctuation.
_LETTERS = r"0-9A-Za-z\u00c0-\u1fff\u2070-\u2fff\u3004-\ufefe\uff00-\U0010ffff"
_WORD = re.compile(rf"[{_LETTERS}](?:[{_LETTERS}']*[{_LETTERS}])?")


def primes(data: bytes) -> Metered:
    """For the text "LOW HIGH", count the primes p with LOW ≤ p < HIGH."""
    match = _RANGE.fullmatch(_text(data)) if len(data) <= 1024 else None
    if not match:
        raise ValueError('primes-v1 takes two whole numbers, "LOW HIGH"')
    low, high = map(int, match.groups())
    if not low <= high <= _MAX_HIGH:
        raise ValueError(f"primes-v1 needs LOW ≤ HIGH ≤ {_MAX_HIGH}")
    segments = (high - low) // _SEGMENT + 1
    fuel = _CALL_FUEL + 20 * (high - low) + 200 * segments * isqrt(high)
    return fuel, lambda: b"%d\n" % _count_primes(low, high)


def matmul(data: bytes) -> Metered:
    """For the JSON {"a": [[…]], "b": [[…]]} of integers, give the exact product as JSON rows."""
    if len(data) > _MAX_MATRIX_INPUT:
        raise ValueError(f"matmul-v1 takes at most {_MAX_MATRIX_INPUT:,} bytes")
    a, b = _matrices(_text(data))
    if any(len(row) != len(b) for row in a) or any(len(row) != len(b[0]) for row in b):
        raise ValueError("each row of a must have one entry a row of b, and b's rows one length")
    cells = len(a) * len(b[0])
    if cells > _MAX_CELLS:
        raise ValueError(f"the product may have at most {_MAX_CELLS:,} entries")

    def compute() -> bytes:
        columns = list(zip(*b, strict=True))
        product = [[sum(map(mul, row, column)) for column in columns] for row in a]
        return json.dumps(product, separators=(",", ":")).encode() + b"\n"

    return _CALL_FUEL + 200 * len(data) + cells * (1000 + 100 * len(b)), compute


def wordfreq(data: bytes) -> Metered:
    """List "COUNT WORD" for each word of a text, the most frequent first."""

    def compute() -> bytes:
        text = _text(data).replace("’", "'")
        # Lowered as bytes, which touches ASCII alone.
        counts = Counter(
            word[0].encode("utf-8", "surrogateescape").lower() for word in _WORD.finditer(text)
        )
        ranked = sorted(sorted(counts), key=counts.__getitem__, reverse=True)
        return b"".join(b"%d %b\n" % (counts[word], word) for word in ranked)

    return _CALL_FUEL + 300 * len(data), compute


def _text(data: bytes) -> str:
    """Decode by the byte-order mark, else as UTF-8, keeping any byte that is not."""
    for mark, encoding in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF32_BE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if data.startswith(mark):
            with suppress(UnicodeDecodeError):
                return data.decode(encoding)
    return data.decode("utf-8-sig", "surrogateescape")


def _matrices(text: str) -> tuple[list[list[int]], list[list[int]]]:
    # Let the JSON parser see only what no recursion or digit limit can touch.
    bare = text.replace('"a"', "", 1).replace('"b"', "", 1)
    depths = accumulate(1 if char == "[" else -1 for char in bare if char in "[]")
    if not _WITHOUT_KEYS.fullmatch(bare) or _LONG_NUMBER.search(bare) or max(depths, default=0) > 2:
        raise ValueError(_NOT_MATRICES)
    found = json.loads(text)
    for rows in found.get("a"), found.get("b"):
        if not (rows and type(rows) is list and all(row and type(row) is list for row in rows)):
            raise ValueError(_NOT_MATRICES)
    return found["a"], found["b"]


def _count_primes(low: int, high: int) -> int:
    root = isqrt(high)
    small = list(compress(range(2, root + 1), _sieve(2, root + 1, range(2, isqrt(root) + 1))))
    return sum(
        _sieve(start, min(start + _SEGMENT, high), small).count(1)
        for start in range(max(low, 2), high, _SEGMENT)
    )


def _sieve(start: int, stop: int, divisors: range | list[int]) -> bytearray:
    """Flag each number from `start` with 1, unless it is a proper multiple of a divisor."""
    flags = bytearray(b"\1") * (stop - start)
    for divisor in divisors:
        first = max(divisor * divisor - start, -start % divisor)
        flags[first::divisor] = bytes(len(range(first, len(flags), divisor)))
    return flags
