"""No path that a task's file may have can lead out of the folder that it is put in."""

import re
from collections.abc import Collection

from bondwork._base.errors import BondworkError

MAX_NAME = 255
MAX_PATH = 1024
SCRATCH = "tmp"  # The folder whose files are not part of the output.

# Explicit ranges, since Unicode's tables change between Python versions.
_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f/\\\ud800-\udfff]+")


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name not in (".", "..") and _size(name) <= MAX_NAME


def check_path(path: str) -> None:
    if not isinstance(path, str):
        raise BondworkError(f"the path of a file must be text, not {type(path).__name__}")
    if _size(path) > MAX_PATH:
        raise BondworkError(f"the path {path[:80]!r}… has more than {MAX_PATH:,} bytes")
    if not all(map(is_name, path.split("/"))):
        raise BondworkError(
            f"{path[:80]!r} cannot be the path of a task's file: use a relative path in UTF-8, "
            f"with names of 1 to {MAX_NAME} bytes, and no '.', '..', '\\' or control character"
        )


def check_paths(paths: Collection[str]) -> None:
    """Check that each path is sound, and that none lies within another."""
    for path in paths:
        check_path(path)
    outer = None
    for prefix in sorted(path + "/" for path in paths):
        if outer and prefix.startswith(outer):
            raise BondworkError(f"the path {outer[:-1][:80]!r} is taken twice, by {prefix[:-1]!r}")
        outer = prefix


def _size(text: str) -> int:
    return len(text.encode(errors="surrogatepass"))
