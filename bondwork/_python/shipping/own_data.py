"""Lists the data files of the user's own packages, leaving out those that may hold secrets."""

import os
import re
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from bondwork._base.log import warn
from bondwork._work.paths import is_name
from bondwork._work.spec import MIB

MAX_BYTES, MAX_FILES = 64 * MIB, 2000
READS_DATA = re.compile(
    r"\b(__file__|__path__|__spec__|__package__|resources|pkgutil|get_data|PackageLoader|files)\b"
)
_PRIVATE = re.compile(
    r"^\.|^id_(rsa|dsa|ecdsa|ed25519)|^UTC--|^bondwork\.toml$|^(api_?)?(keys?|token)(\.\w+)?$"
    r"|secret|credential|passw(or)?d|keystore|service.?account|(api|private).?key"
    r"|\.(env|pem|key|p12|pfx|jks|ppk|kdbx|gpg|tfvars|tfstate)(\.|$)",
    re.IGNORECASE,
)
_USELESS = re.compile(r"^(__pycache__|node_modules)$|\.(py[coid]|so|ipynb|egg-info)$|~$")
_KEY = re.compile(rb"PRIVATE KEY( BLOCK)?-----|\"ciphertext\"")


class Package(NamedTuple):
    folder: Path
    path: str
    """This is where the folder lies in the sandbox, without the first slash."""


@lru_cache(maxsize=4096)
def package_around(file: str, package: str) -> Package | None:
    """Return the outermost package that a module's file lies in."""
    if not package:
        return None
    folder, parts = Path(file).absolute().parent, package.split(".")
    while len(parts) > 1 and (folder.parent / "__init__.py").is_file():
        folder, parts = folder.parent, parts[:-1]
    return Package(folder, "/".join(parts))


def path_in_sandbox(path: str, package: Package) -> str | None:
    """Translate a path that leads into the package, such as one that was made from `__file__`."""
    for folder in (str(package.folder), os.path.realpath(package.folder)):
        if (plain := os.path.normpath(path)) == folder or plain.startswith(f"{folder}/"):
            return f"/{package.path}{plain.removeprefix(folder)}" + "/" * path.endswith("/")
    return None


def files_of(package: Package, with_source: bool = False) -> dict[str, Path]:
    """Return each file by its path in the sandbox. A package with too much data gets none."""
    found, size = {}, 0
    waiting = [(package.path, package.folder)]
    while waiting:
        path, folder = waiting.pop()
        for entry in _entries(folder):
            if entry.is_dir():
                waiting.append((f"{path}/{entry.name}", Path(entry)))
            elif with_source or not entry.name.endswith(".py"):
                state = entry.stat()
                if not _holds_key(entry.path, state.st_ctime_ns):
                    found[f"{path}/{entry.name}"], size = Path(entry), size + state.st_size
            if size > MAX_BYTES or len(found) + len(waiting) > MAX_FILES:
                warn(
                    f"the data in {package.folder} is not sent, since it has more than"
                    f" {MAX_BYTES // MIB} MiB or {MAX_FILES:,} files: give those that are needed"
                    f" with --file or files=, under names that start with {package.path}/"
                )
                return {}
    return dict(sorted(found.items()))


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    """A link may lead to anything, and so may an environment that is kept in the folder."""
    if not os.access(folder, os.R_OK | os.X_OK) or (folder / "pyvenv.cfg").exists():
        return []
    with os.scandir(folder) as entries:
        return [
            entry
            for entry in entries
            if is_name(entry.name)
            and not (_PRIVATE.search(entry.name) or _USELESS.search(entry.name))
            and (entry.is_dir(follow_symlinks=False) or entry.is_file(follow_symlinks=False))
            and os.access(entry, os.R_OK)
        ]


@lru_cache(maxsize=4 * MAX_FILES)
def _holds_key(path: str, _changed_at: int) -> bool:
    with Path(path).open("rb") as file:
        return bool(_KEY.search(file.read(1 << 16)))
