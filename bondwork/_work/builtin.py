"""The built-in functions. Their outputs and fuel figures are fixed: a change needs a new name.

Nothing here may depend on Python's version or settings. Hence explicit character classes instead
of Unicode tables, numbers of bounded length, and no parser that recurses on the input.
"""

import codecs
import json
import re
from collections import Counter
from contextlib import suppress
from itertools import compress
from math import isqrt
from operator import mul

from bondwork._work.functions import Quote

_CALL_FUEL = 100_000

_MAX_HIGH = 10**12
_SEGMENT = 1 << 22
_RANGE = re.compile(r"\s*+([0-9]{1,13})\s++([0-9]{1,13})\s*+", re.ASCII)

_MAX_MATRIX_INPUT = 4 << 20
_MAX_CELLS = 1_000_000
_SPACE = r"[ \t\r\n]*+"
_ENTRY = rf"{_SPACE}-?[0-9]{{1,18}}{_SPACE}"
_ROW = rf"{_SPACE}\[{_ENTRY}(?:,{_ENTRY})*+\]{_SPACE}"
_MATRIX = rf'{_SPACE}"[ab]"{_SPACE}:{_SPACE}\[{_ROW}(?:,{_ROW})*+\]{_SPACE}'
_MATRICES = re.compile(rf"{_SPACE}\{{{_MATRIX},{_MATRIX}\}}{_SPACE}")

# ASCII letters and digits, and all beyond ASCII but for the common blocks of punctuation.
_LETTER = r"[0-9A-Za-z\u00c0-\u1fff\u2070-\u2fff\u3004-\ufefe\uff00-\U0010ffff]"
_WORD = re.compile(rf"{_LETTER}++(?:'{_LETTER}++)*+")


def primes(data: bytes) -> Quote:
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


def matmul(data: bytes) -> Quote:
    """For the JSON {"a": [[…]], "b": [[…]]} of integers, give the exact product as JSON rows."""
    if len(data) > _MAX_MATRIX_INPUT:
        raise ValueError(f"matmul-v1 takes at most {_MAX_MATRIX_INPUT:,} bytes")
    text = _text(data)
    matrices = json.loads(text) if _MATRICES.fullmatch(text) else {}
    if len(matrices) != 2:
        raise ValueError('matmul-v1 takes {"a": [[…]], "b": [[…]]}, integers of up to 18 digits')
    a, b = matrices["a"], matrices["b"]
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


def wordfreq(data: bytes) -> Quote:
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


def _count_primes(low: int, high: int) -> int:
    root = isqrt(high)
    small = list(compress(range(2, root + 1), _sieve(2, root + 1, range(2, isqrt(root) + 1))))
    return sum(
        _sieve(start, min(start + _SEGMENT, high), small).count(1)
        for start in range(max(low, 2), high, _SEGMENT)
    )


def _sieve(start: int, stop: int, divisors: range | list[int]) -> bytearray:
    """A flag for each number from `start`: 1 unless it is a proper multiple of a divisor."""
    flags = bytearray(b"\1") * (stop - start)
    for divisor in divisors:
        first = max(divisor * divisor - start, -start % divisor)
        flags[first::divisor] = bytes(len(range(first, len(flags), divisor)))
    return flags
