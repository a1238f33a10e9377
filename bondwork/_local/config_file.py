"""`bondwork up` keeps these lines at the top of bondwork.toml.

They stand between two marks, the first of which has their checksum. A user may add settings below
them. A file that lacks the marks, or that was edited between them, is the user's own.
"""

import json
import re
from collections.abc import Mapping
from hashlib import sha256

_FIRST = "# From here to the next comment, `bondwork up` rewrites the lines. Checksum: "
_LAST = "# Add your own settings below.\n"
_OURS = re.compile(f"{re.escape(_FIRST)}(\\w+)\n(.*?){re.escape(_LAST)}(.*)", re.DOTALL)


def toml_of(settings: Mapping[str, object]) -> str:
    """The values are text, or lists of text."""
    return "".join(
        f"{name} = {json.dumps(value, ensure_ascii=False)}\n" for name, value in settings.items()
    )


def users_part(text: str) -> str | None:
    """Return what a user has added below our lines, or None if the whole file is theirs."""
    found = _OURS.fullmatch(text + "\n" * (not text.endswith("\n")))
    return found[3] if found and found[1] == _checksum(found[2]) else None


def joined(ours: str, theirs: str) -> str:
    return f"{_FIRST}{_checksum(ours)}\n{ours}{_LAST}{theirs}"


def _checksum(lines: str) -> str:
    return sha256(lines.encode()).hexdigest()[:8]
