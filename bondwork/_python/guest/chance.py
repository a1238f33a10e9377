"""Gives each task its own random numbers, although all start from the same memory."""

import os
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import rebuild
from .packages import FOLDER

_unseeded: dict[int, random.Random] = {}
"""Code that was loaded for an image made these generators, and gave them no seed."""
_is_on = False


def reseed() -> None:
    entropy = os.urandom(32)
    for number, generator in enumerate((random, *_unseeded.values()), int.from_bytes(entropy)):
        generator.seed(number)  # type: ignore[attr-defined]
    if seed := getattr(sys.modules.get("numpy.random"), "seed", None):
        seed(memoryview(entropy).cast("I").tolist())


@contextmanager
def seeding_later() -> Iterator[None]:
    """Leave it to each task to seed a `random.Random` that is made in the block without a seed.

    A library may draw from its own meanwhile, since at home it is imported once too. One that other
    code makes takes entropy as usual, and so keeps the step out of an image.
    """
    global _is_on
    kind: Any = random.Random
    usual, _is_on = (kind.seed, kind.setstate), True

    def seed(self: random.Random, a: object = None, version: int = 2) -> None:
        if _is_on:  # A library may have kept this method.
            _unseeded.pop(id(self), None)
            if a is None and _is_called_by_library():
                _unseeded[id(self)], a = self, len(_unseeded)
        usual[0](self, a, version)

    def setstate(self: random.Random, state: object) -> None:
        if _is_on:
            _unseeded.pop(id(self), None)
        usual[1](self, state)

    kind.seed, kind.setstate = seed, setstate
    try:
        yield
    finally:
        _is_on = False
        for name, ours, method in ("seed", seed, usual[0]), ("setstate", setstate, usual[1]):
            if vars(kind)[name] is ours:  # Otherwise the user has patched it.
                setattr(kind, name, method)


def states() -> list[str]:
    """The result changes when a generator that all code shares is seeded or drawn from."""
    getters = random.getstate, getattr(sys.modules.get("numpy.random"), "get_state", None)
    return [repr(get()) for get in getters if get]


def _is_called_by_library() -> bool:
    """Unpickling counts too, since it goes on to set the state."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals is vars(random):
        frame = frame.f_back
    file = frame.f_globals.get("__file__") or ""
    return file.startswith((FOLDER, "/usr/")) or frame.f_globals is vars(rebuild)
