"""Imports Bondwork's modules into a user's program without changing that program's settings."""

import sys
from importlib import import_module
from types import ModuleType


def import_for_user(name: str) -> ModuleType:
    """eth-account 0.14 imports py_ecc, through eth-keyfile, and that raises the recursion limit."""
    limit = sys.getrecursionlimit()
    try:
        return import_module(name)
    finally:
        sys.setrecursionlimit(limit)
