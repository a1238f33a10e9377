"""Finds the settings that calls have changed in this interpreter and in well-known libraries.

A seed is not among them: here the inputs share one stream of numbers, but tasks would repeat it.
"""

import copyreg
import re
import sys
from collections.abc import Callable, Collection, Iterator
from typing import Any

from bondwork._python.guest import rebuild
from bondwork._python.shipping.classes import Call
from bondwork._python.shipping.own_files import are_own, is_users

_USUAL_RECURSION, _USUAL_DIGITS, _USUAL_FIELD = 1000, 4300, 128 * 1024
_OF_DECIMALS = ("prec", "rounding", "Emin", "Emax", "capitals", "clamp")
_USUAL_DECIMALS = 28, "ROUND_HALF_EVEN", -999_999, 999_999, 1, 0
_USUAL_TRAPS = ["DivisionByZero", "InvalidOperation", "Overflow"]
_OF_A_DIALECT = (
    *("delimiter", "quotechar", "escapechar", "doublequote"),
    *("skipinitialspace", "lineterminator", "quoting", "strict"),
)
_USUAL_ERRORS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_USUAL_PRINTING = {"precision": 8, "threshold": 1000, "edgeitems": 3, "linewidth": 75}
_USUAL_PRINTING_TEXTS = {"floatmode": "maxprec", "nanstr": "nan", "infstr": "inf", "sign": "-"}
_ASKS_TO_RAISE = re.compile(r"\b(seterr|errstate)\([^)]*raise")
_NO_FLAGS = (
    "numpy cannot raise FloatingPointError in the sandbox, whatever seterr or errstate say, and"
    " gives inf or nan instead: check for those with numpy.isfinite"
)


def changed(used: Collection[str]) -> Iterator[Call]:
    """Yield the steps that make the changes again. The function imports the packages `used`."""
    if (limit := sys.getrecursionlimit()) != _USUAL_RECURSION:
        yield sys.setrecursionlimit, limit
    if (digits := sys.get_int_max_str_digits()) != _USUAL_DIGITS:
        yield sys.set_int_max_str_digits, digits
    for name, read in _READERS.items():
        if name in sys.modules and (name in used or name in sys.stdlib_module_names):
            yield from read(sys.modules[name], used)


def warnings_about(source: str) -> list[str]:
    """WebAssembly has no flags for floating-point errors, so numpy never learns of one there."""
    numpy = sys.modules.get("numpy")
    is_set = numpy and re.search(r"\b(np|numpy)\b", source) and "raise" in numpy.geterr().values()
    return [_NO_FLAGS] if is_set or _ASKS_TO_RAISE.search(source) else []


def _call(module: str, name: str, *arguments: object, **keywords: object) -> Call:
    return rebuild.configure, module, name, arguments, keywords


def _decimal(decimal: Any, _: object) -> Iterator[Call]:
    context = decimal.getcontext()
    fields = {name: getattr(context, name) for name in _OF_DECIMALS}
    traps = sorted(signal.__name__ for signal, is_on in context.traps.items() if is_on)
    if (*fields.values(), traps) != (*_USUAL_DECIMALS, _USUAL_TRAPS):
        yield rebuild.set_decimals, fields, traps


def _csv(csv: Any, used: Collection[str]) -> Iterator[Call]:
    if not {"csv", "pandas"}.isdisjoint(used):
        for name in sorted({*csv.list_dialects()} - {"excel", "excel-tab", "unix"}):
            options = {key: getattr(csv.get_dialect(name), key) for key in _OF_A_DIALECT}
            yield _call("csv", "register_dialect", name, **options)
        if (limit := csv.field_size_limit()) != _USUAL_FIELD:
            yield _call("csv", "field_size_limit", min(limit, 2**31 - 1))


def _calendar(calendar: Any, used: Collection[str]) -> Iterator[Call]:
    if "calendar" in used and (day := calendar.firstweekday()):
        yield _call("calendar", "setfirstweekday", int(day))


def _copyreg(_: object, used: Collection[str]) -> Iterator[Call]:
    if not {"copy", "copyreg", "pickle"}.isdisjoint(used):
        for kind, reducer in list(copyreg.dispatch_table.items()):
            if is_users(reducer):
                yield _call("copyreg", "pickle", kind, reducer)


def _logging(logging: Any, used: Collection[str]) -> Iterator[Call]:
    """Handlers stay here, since all that a task logs goes to its own log."""
    if "logging" not in used:
        return
    levels = {"": logging.root.level} if logging.root.level != logging.WARNING else {}
    for name, logger in sorted(logging.root.manager.loggerDict.copy().items()):
        home = sys.modules.get(top := name.partition(".")[0])
        if getattr(logger, "level", 0) and (top in used or not home or are_own(vars(home))):
            levels[name] = logger.level
    if levels:
        yield rebuild.set_log_levels, levels
    if logging.root.manager.disable:
        yield _call("logging", "disable", logging.root.manager.disable)


def _warnings(warnings: Any, used: Collection[str]) -> Iterator[Call]:
    """Filters change a result only if one of them raises."""
    known = {"builtins", *used}
    filters = [
        (action, _pattern(message), kind, _pattern(module), line)
        for action, message, kind, module, line in warnings.filters
        if kind.__module__.partition(".")[0] in known or is_users(kind)
    ]
    if any(action == "error" for action, *_ in filters):
        for each in reversed(filters):
            yield _call("warnings", "filterwarnings", *each)
        # The runtime's versions deprecate other things than those here do.
        for kind in DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning:
            yield _call("warnings", "simplefilter", "ignore", kind)


def _pattern(held: Any) -> str:
    return str(getattr(held, "pattern", held) or "")


def _numpy(numpy: Any, _: object) -> Iterator[Call]:
    usual, now = _USUAL_PRINTING | _USUAL_PRINTING_TEXTS, numpy.get_printoptions()
    if options := {key: it for key, it in now.items() if it != usual.get(key, it and None)}:
        if "threshold" in options:  # It is often the largest integer that this machine has.
            options["threshold"] = min(options["threshold"], 2**31 - 1)
        yield _call("numpy", "set_printoptions", **options)
    if (errors := numpy.geterr()) != _USUAL_ERRORS:
        yield _call("numpy", "seterr", **errors)


def _pandas(pandas: Any, _: object) -> Iterator[Call]:
    config = pandas._config.config
    for name, option in config._registered_options.items():
        root, last = config._get_root(name)  # `get_option` would warn of those that are deprecated.
        if root[last] != option.defval:
            yield _call("pandas", "set_option", name, root[last])


def _sklearn(sklearn: Any, _: object) -> Iterator[Call]:
    usual = sklearn._config._global_config
    if options := {key: it for key, it in sklearn.get_config().items() if it != usual[key]}:
        yield _call("sklearn", "set_config", **options)


_READERS: dict[str, Callable[[Any, Collection[str]], Iterator[Call]]] = {
    "decimal": _decimal,
    "csv": _csv,
    "calendar": _calendar,
    "copyreg": _copyreg,
    "logging": _logging,
    "numpy": _numpy,
    "pandas": _pandas,
    "sklearn": _sklearn,
    "warnings": _warnings,  # It comes last, so that no other step raises for it.
}
