"""Gives each task its own random numbers, although all start from the same memory."""

import os
import sys

# These modules keep a generator that they seed when they are imported.
_MODULES = ("random", "numpy.random", "sympy.core.random")


def reseed() -> None:
    entropy = os.urandom(32)
    number, words = int.from_bytes(entropy), memoryview(entropy).cast("I").tolist()
    for name in _MODULES:
        if seed := getattr(sys.modules.get(name), "seed", None):
            seed(words if name == "numpy.random" else number)


def states() -> list[str]:
    """The result changes when one of those generators is seeded or drawn from."""
    python, numpy, sympy = map(sys.modules.get, _MODULES)
    getters = (
        getattr(python, "getstate", None),
        getattr(numpy, "get_state", None),
        getattr(getattr(sympy, "rng", None), "getstate", None),
    )
    return [repr(get()) for get in getters if get]
