"""Names the classes and functions that values refer to, and finds them by name."""

import sys
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Mapping
from decimal import Decimal
from types import ModuleType

Finder = Callable[[str], object]
"""A finder gives the class or the function that a name may stand for, or None."""


class Names:
    """Holds the classes and functions that go with a job. A value has only their names."""

    def __init__(self, by_name: Mapping[str, object] | None = None) -> None:
        self.by_name: dict[str, object] = {}
        self.packages: set[str] = set()
        """The values that were written need these packages."""
        self._by_id: dict[int, str] = {}
        self.update(by_name or {})

    def update(self, by_name: Mapping[str, object]) -> None:
        self.by_name |= by_name
        self._by_id |= {id(named): name for name, named in by_name.items()}

    def add(self, named: object) -> str:
        if id(named) not in self._by_id:
            if (name := name_of(named)) in self.by_name:
                name += f"#{len(self.by_name)}"  # The table only grows, so this is new.
            self.by_name[name], self._by_id[id(named)] = named, name
        return self._by_id[id(named)]


sent = Names()
"""In the sandbox, this holds what came with the function."""


def register(by_name: Mapping[str, object]) -> None:
    """The function's pickle calls this as it is loaded."""
    sent.update(by_name)


def name_of(named: object) -> str:
    own = getattr(named, "__qualname__", None) or getattr(named, "__name__", "")
    return f"{getattr(named, '__module__', None) or type(named).__module__}:{own}"


def shown(name: str) -> str:
    return name.partition("#")[0].removeprefix("__main__:").replace(":", ".")[:100]


def among_loaded(name: str) -> object:
    """Look a name up in the modules that are loaded, without running any of their code."""
    module, _, path = name.partition("#")[0].partition(":")
    # A library's private modules differ between its versions.
    for place in module, module.partition("._")[0]:
        found: object = sys.modules.get(place)
        for step in path.split("."):
            is_holder = issubclass(type(found), ModuleType | type)
            found = object.__getattribute__(found, "__dict__").get(step) if is_holder else None
        if found is not None:
            return found
    return None


def plain_type(name: str) -> type | None:
    """Find one of the few types that may be values themselves, as a `defaultdict`'s factory is."""
    if name.startswith("numpy:"):
        import numpy

        return next((cls for cls in numpy.sctypeDict.values() if name_of(cls) == name), None)
    return _PLAIN_TYPES.get(name)


_PLAIN_TYPES: dict[str, type] = {
    name_of(cls): cls
    for cls in (
        *(object, bool, int, float, complex, Decimal, str, bytes),
        *(list, tuple, set, frozenset, dict, Counter, OrderedDict, deque),
    )
}
