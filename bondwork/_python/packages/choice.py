"""Chooses the runtime for what the user's code imports, and the packages that go along."""

import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._python.packages import installed, needs
from bondwork._python.packages.installed import Distribution
from bondwork._python.runtimes.catalogue import PYTHON, SCIENTIFIC, Runtime

# The scientific runtime has these compiled packages, which it has built with these pure ones.
COMPILED = {
    **dict.fromkeys(("numpy", "scipy", "PIL", "lxml", "regex", "contourpy", "kiwisolver"), ()),
    "pandas": ("dateutil", "six"),
    "sklearn": ("joblib", "threadpoolctl", "narwhals"),
    "statsmodels": ("dateutil", "six", "patsy", "formulaic", "narwhals"),
    "matplotlib": ("dateutil", "six"),
}
_ALSO_SCIENTIFIC = {"sympy", "networkx", "joblib", "yaml", "dateutil", "tqdm"}
_NEVER = {"bondwork", "allocator", "__main__"}
_FOR_DEVELOPERS = re.compile(r"dev|test|doc|lint|bench|check|cov|typ|build|release|example")


class Wanted(NamedTuple):
    modules: frozenset[tuple[str, bool]]
    """This has each library module that is imported, and says whether the code requires it."""
    named: frozenset[str]
    """The user has named these, as modules or as distributions."""
    reads_metadata: bool = False


class Choice(NamedTuple):
    pure: tuple[Distribution, ...]
    compiled: tuple[Distribution, ...]
    """The scientific runtime has these, perhaps in other versions."""
    runtime: Runtime


def choose(wanted: Wanted) -> Choice:
    return _choose(wanted, installed.state())


def split(choice: Choice, has: Mapping[str, str]) -> tuple[list[Distribution], list[str]]:
    """Return what to send to a runtime that `has` these versions, and warnings about the rest."""
    used = [top for each in choice.compiled for top in each.tops & COMPILED.keys()]
    bound = {name for top in used for name in COMPILED[top]}
    sent, warnings = [], []
    for each in (*choice.compiled, *choice.pure):
        if each in choice.pure and (each.name not in has or not each.tops & bound):
            sent += [each] if has.get(each.name) != each.version else []
        elif has.get(each.name, each.version) != each.version:
            warnings.append(
                f"the runtime has {each.name} {has[each.name]} and you have {each.version},"
                " so results may differ from those on this machine"
            )
    return sent, warnings


def lacking(title: str, module: str, runtime: Runtime) -> BondworkError:
    top, advice = module.partition(".")[0], ""
    found = [] if top in {*sys.stdlib_module_names, *_NEVER} else installed.providing(module)
    if runtime is not SCIENTIFIC and (top in COMPILED or (top in _ALSO_SCIENTIFIC and not found)):
        advice = f": use the runtime {SCIENTIFIC.name}"
    elif compiled := [each.name for each in found if _is_compiled(each, module)]:
        advice = f": the package {compiled[0]} has compiled code, which cannot be sent"
    elif found:
        advice = f": to send it along, name {top} with --package or packages="
    return BondworkError(
        f"{title} needs the module {printable(module)}, which the runtime {runtime.name} lacks"
        + printable(advice)
    )


@lru_cache(maxsize=256)
def _choose(wanted: Wanted, _state: object) -> Choice:
    modules = {name: is_required for name, is_required in sorted(wanted.modules) if _may_go(name)}
    # `from space import part` needs only the distribution that has that part.
    innermost = [name for name in modules if not any(m.startswith(f"{name}.") for m in modules)]
    first = [each for name in innermost for each in installed.providing(name)]
    first += [each for name in sorted(wanted.named) for each in _named(name)]
    found = _with_requirements(first)
    compiled = [each for each in found if each.tops & COMPILED.keys()]
    pure = [each for each in found if _is_pure(each)]
    for optional in [other for each in pure for other in _optional(each)]:
        if all(map(_is_pure, more := _with_requirements([optional]))):
            pure += more
    if wanted.reads_metadata:
        pure += [
            each for each in installed.everything() if each.project and each.name not in _NEVER
        ]
    required = {name.partition(".")[0] for name in modules if modules[name]} | wanted.named
    absent = [
        top for top in required & {*COMPILED, *_ALSO_SCIENTIFIC} if not installed.providing(top)
    ]
    runtime = SCIENTIFIC if compiled or absent else PYTHON
    return Choice(tuple(dict.fromkeys(pure)), tuple(compiled), runtime)


def _may_go(module: str) -> bool:
    top = module.partition(".")[0]
    return top.isidentifier() and top not in sys.stdlib_module_names and top not in _NEVER


def _is_pure(each: Distribution) -> bool:
    return not each.tops & COMPILED.keys() and not needs.needs_compiled_code(each)


def _is_compiled(each: Distribution, module: str) -> bool:
    start = f"{module.replace('.', '/')}."
    is_extension = any(f.startswith(start) and not f.endswith((".py", ".pyi")) for f in each.files)
    return is_extension or needs.needs_compiled_code(each)


def _named(name: str) -> list[Distribution]:
    found = installed.providing(name) if _may_go(name) else []
    if not found and (distribution := installed.named(re.split(r"\[", name)[0])):
        extras = re.findall(r"[\w.-]+", name.partition("[")[2])
        more = [each.name for each in distribution.requirements if each.extra in extras]
        found = [distribution, *filter(None, map(installed.named, more))]
    if not found and name not in {*COMPILED, *sys.stdlib_module_names, "tzdata"}:
        raise BondworkError(f"the package {printable(name)} is not installed here")
    for each in found:
        if not each.tops & COMPILED.keys() and needs.needs_compiled_code(each):
            raise BondworkError(f"the package {each.name} has compiled code, which cannot be sent")
    return found


def _with_requirements(first: Iterable[Distribution]) -> list[Distribution]:
    found = list(dict.fromkeys(first))
    for each in found:  # The list grows.
        if not _is_pure(each):
            continue
        more = [installed.named(name) for name, extra in each.requirements if not extra]
        if not each.has_metadata:
            more += _providing(needs.imported_by(each))
        found += [other for other in dict.fromkeys(more) if other and other not in found]
    # An old backport must not hide the standard library.
    return [each for each in found if not each.tops or any(map(_may_go, each.tops))]


def _optional(each: Distribution) -> Iterator[Distribution]:
    """Yield what it may use here: an extra that it imports, or an import that it tries."""
    imported = needs.imported_by(each)
    extras = {name for name, extra in each.requirements if not _FOR_DEVELOPERS.search(extra)}
    for top, is_tried in imported.items():
        yield from (other for other in _providing([top]) if is_tried or other.name in extras)


def _providing(modules: Iterable[str]) -> list[Distribution]:
    """A module of the user's that happens to have such a name is none of them."""
    found = [each for name in modules if _may_go(name) for each in installed.providing(name)]
    return [each for each in found if each.has_metadata or each.root.name.endswith("-packages")]
