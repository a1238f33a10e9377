"""Reads from a distribution's files what it needs: compiled code, and optional packages."""

import re
from functools import lru_cache

from bondwork._python import analysis
from bondwork._python.packages.installed import Distribution

_COMPILED = re.compile(r"\.(so|pyd|dylib|dll)(\.[\d.]+)?$")
_TESTS = re.compile(r"(^|/)(tests/|conftest\.py$)")
_FOR_DEVELOPERS = re.compile(r"(^|/)(tests?|testing|benchmarks?|examples?|docs?)/|conftest\.py$")
_IMPORT = re.compile(r"^([ \t]*try:\s*(?:#.*\s*)*)?[ \t]*(?:from|import) +(\w+)", re.MULTILINE)
# These say how it was installed on this machine. A URL may hold a password.
_OF_THIS_INSTALL = re.compile(r"-info/(RECORD|INSTALLER|REQUESTED|direct_url\.json)$|^[^/]*\.pth$")


def files_to_send(distribution: Distribution) -> list[str]:
    if distribution.project:  # Its code is the user's own.
        return [path for path in _useful(distribution) if path.startswith(distribution.info)]
    return _useful(distribution)


def has_compiled_code(distribution: Distribution) -> bool:
    return any(map(_COMPILED.search, distribution.files))


@lru_cache(maxsize=1024)
def needs_compiled_code(distribution: Distribution) -> bool:
    """Tell whether it cannot even be imported without its compiled parts."""
    if not has_compiled_code(distribution):
        return False
    public = [top for top in distribution.tops if not top.startswith("_")]
    tops = [top for top in public or distribution.tops if _is_module(distribution, top)]
    return all(_reaches_compiled_code(distribution, top) for top in tops)


@lru_cache(maxsize=1024)
def imported_by(distribution: Distribution) -> dict[str, bool]:
    """Return the packages that its source imports, and for each whether it does so inside `try`."""
    found: dict[str, bool] = {}
    for path in distribution.files:
        if path.endswith(".py") and not _FOR_DEVELOPERS.search(path):
            for guard, top in _IMPORT.findall(_source(distribution, path)):
                found[top] = found.get(top, False) or bool(guard)
    return {top: found[top] for top in sorted(found.keys() - distribution.tops)}


def _useful(distribution: Distribution) -> list[str]:
    unwanted = _COMPILED, _TESTS, _OF_THIS_INSTALL
    return [path for path in distribution.files if not any(each.search(path) for each in unwanted)]


def _is_module(distribution: Distribution, top: str) -> bool:
    """A folder such as `numpy.libs` or `bin` is none."""
    paths = (path for path in distribution.files if path.startswith((f"{top}/", f"{top}.")))
    return any(path.endswith(".py") or _COMPILED.search(path) for path in paths)


def _reaches_compiled_code(distribution: Distribution, top: str) -> bool:
    paths = {}
    for path in sorted(distribution.files, key=lambda path: path.endswith(".py")):
        if path.endswith(".py") or _COMPILED.search(path):  # The source wins, if both are there.
            paths[path.partition(".")[0].removesuffix("/__init__").replace("/", ".")] = path
    # A namespace package is no module itself.
    waiting = [top] if top in paths else [name for name in paths if name.startswith(f"{top}.")]
    seen = set(waiting)
    while waiting:
        if not (path := paths[name := waiting.pop()]).endswith(".py"):
            return True
        package = name if path.endswith("/__init__.py") else name.rpartition(".")[0]
        for wanted in analysis.imports_at_once(_source(distribution, path)):
            found = set(analysis.candidates(analysis.absolute(wanted, package))) & paths.keys()
            waiting += sorted(found - seen, key=lambda name: not paths[name].endswith(".py"))
            seen |= found
    return False


def _source(distribution: Distribution, path: str) -> str:
    return (distribution.root / path).read_text("utf-8-sig", "replace")
