"""Decides which classes an output may hold, and reads its value or its exception with them.

An output has only names. A name is looked up among what the client chose, so it can neither bring
in a module nor reach a function, and making an instance runs none of its class's code.
"""

import sys
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from importlib import import_module
from typing import Any

from bondwork._python.guest import codec, ending
from bondwork._python.guest.codec import exceptions
from bondwork._python.guest.codec.kinds import package_of, require, require_parts
from bondwork._python.guest.codec.names import among_loaded
from bondwork._python.shipping.own_files import are_own
from bondwork._python.shipping.user_code import UserCode

_RECORDS = {
    *(("scipy", "OptimizeResult"), ("sklearn", "Bunch")),
    *(("dateutil", "relativedelta"), ("dateutil", "weekday")),
}
_RENAMED = {"re:PatternError": "re:error"}


@dataclass(frozen=True)
class Expected:
    """Holds what the client sent with a job, which decides what its outputs may hold."""

    named: Mapping[str, object] = field(default_factory=dict)
    """These classes and functions went along. None stands for one that is to be looked up."""
    modules: frozenset[str] = frozenset()
    """These modules of the user's went whole."""
    imports: tuple[str, ...] = ()
    """The function imports these modules of libraries, so the client may import them too."""
    models: bool = False

    @classmethod
    def of(cls, code: UserCode, named: Mapping[str, object], models: bool) -> "Expected":
        whole = frozenset(name for name, _, _ in code.modules)
        imports = [
            name
            for each in code.imports
            if each.module and each.module.partition(".")[0] not in {"", *whole}
            for name in (each.module, *(f"{each.module}.{inner}" for inner in each.names))
        ]
        return cls(named, whole, tuple(dict.fromkeys(imports)), models)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle keeps only the names, which its reader looks up among its own classes."""
        return Expected, (dict.fromkeys(self.named), self.modules, self.imports, self.models)

    def value(self, data: bytes) -> Any:
        return codec.loads(data, self.find, models=self.models)

    def exception(self, data: bytes) -> Exception:
        """Read what `guest.raising.section` wrote. Raises `codec.Unfit` if it is malformed."""
        require(len(data) <= ending.LONGEST_EXCEPTION, "it is too long")
        require_parts([found := codec.loads(data)], [list])
        require_parts(found, [[str], [list], dict, str])
        try:
            lineage, args, state, message = found
            require(max(len(args), len(state)) <= exceptions.MOST_PARTS, "it has too many parts")
            args = [self._part(*each) for each in args]
            state = {name: self._part(*each) for name, each in state.items()}
            return exceptions.build(lineage, args, state, message, self.find)
        except Exception as error:
            raise codec.Unfit(f"{error!s:.200}") from None

    def find(self, name: str) -> object:
        if name in self.named:
            return among_loaded(name) if self.named[name] is None else self.named[name]
        module = name.partition(":")[0]
        found = self._loaded(name) or self._loaded(_RENAMED.get(name, ""))
        if not isinstance(found, type) or package_of(found) == "bondwork":
            return None
        if module in self.modules:
            return found if found.__module__ == module else None
        home = sys.modules.get(found.__module__)
        return found if home and not are_own(vars(home)) and _is_record(found) else None

    def _loaded(self, name: str) -> object:
        if among_loaded(name) is None:
            package = name.partition(":")[0].partition(".")[0].lstrip("_")
            for module in self.imports:
                if module.partition(".")[0] == package:
                    with suppress(ImportError):
                        import_module(module)
        return among_loaded(name)

    def _part(self, text: str, data: bytes | None) -> object:
        require_parts([text, data], [str, (bytes, type(None))])
        try:
            return text if data is None else self.value(data)
        except codec.Unfit:
            return text


def _is_record(cls: type) -> bool:
    """Say whether a library's class only holds data, and so may come back without being sent."""
    is_named_tuple = issubclass(cls, tuple) and hasattr(cls, "_fields")
    is_listed = (package_of(cls), cls.__name__) in _RECORDS
    return is_named_tuple or is_listed or issubclass(cls, Enum | BaseException)
