"""Finds the kind for a type or a name. A module's kinds are listed when a value first needs one."""

from collections.abc import Callable, Iterable
from functools import cache
from importlib import import_module
from typing import Any

from . import standard
from .kinds import Kind, Unfit, package_of

SCIENTIFIC = frozenset({"numpy", "pandas", "scipy", "sklearn"})
# For the module that defines some types, this has our module and function that list their kinds.
_FAMILIES = {
    "array": "standard.arrays",
    "dateutil.tz": "standard.dateutil_zones",
    "fractions": "standard.fractions",
    "pathlib": "standard.paths",
    "pytz": "standard.pytz_zones",
    "random": "standard.generators",
    "uuid": "standard.uuids",
    "zoneinfo": "standard.zones",
    "numpy": "of_numpy.arrays",
    "numpy.ma": "of_numpy.masked_arrays",
    "numpy.random": "of_numpy.generators",
    "pandas": "of_pandas.kinds",
    "scipy.sparse": "of_scipy.sparse_matrices",
    "sklearn._loss": "of_sklearn.losses",
    "sklearn.linear_model": "of_sklearn.margin_losses",
    "sklearn.metrics": "of_sklearn.distances",
    "sklearn.neighbors": "of_sklearn.search_trees",
    "sklearn.tree": "of_sklearn.decision_trees",
}
_by_type: dict[type, Kind] = {}
_by_name: dict[str, Kind] = {}


def for_type(cls: type) -> Kind | None:
    if cls in _by_type:
        return _by_type[cls]
    module = str(cls.__module__).split(".")
    for family in module[0], ".".join(module[:2]):
        if family in _FAMILIES:
            _load(family)
    for base in cls.__mro__:
        kind = _by_type.get(base)
        if kind and (base is cls or (kind.has_variants and package_of(base) == module[0])):
            return _by_type.setdefault(cls, kind)
    return None


def for_name(name: str) -> Kind:
    if name not in _by_name:
        family = "numpy" if name == "array" else name.partition(":")[0]
        if family in _FAMILIES:
            _load(family)
        if name not in _by_name:
            raise Unfit(f"the kind {name[:60]} is unknown")
    return _by_name[name]


def take_apart(value: object) -> tuple[object, ...] | None:
    """Return the arguments for `put_together`, if this value's pickle would not be portable.

    A pickle holds a library's private state, which differs with its version and the word size.
    """
    if package_of(type(value)) not in (*SCIENTIFIC, "pathlib", "zoneinfo"):
        return None
    try:
        kind = for_type(type(value))
        return (kind.name, *kind.split(value)) if kind else None
    except Unfit:
        return None


def put_together(name: str, *parts: object) -> Any:
    return for_name(name).build(*parts)


@cache
def _load(family: str) -> None:
    module, _, function = _FAMILIES[family].partition(".")
    listing: Callable[[], Iterable[Kind]]
    listing = getattr(import_module(f".{module}", __package__), function)
    _add(listing(), f"{family}:")


def _add(kinds: Iterable[Kind], prefix: str) -> None:
    for kind in kinds:
        named = kind._replace(name=kind.name or prefix + kind.cls.__name__)
        _by_type[kind.cls] = _by_name[named.name] = named


_add(standard.BASIC, "")
