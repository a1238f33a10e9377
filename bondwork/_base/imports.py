"""Imports Bondwork's modules into a user's program without changing that program's settings."""

import sys
from importlib import import_module
from types import ModuleType


def import_for_user(name: str) -> ModuleType:
    """Some versions of eth-account bring py_ecc, which raises the recursion limit to 100,000."""
    limit = sys.getrecursionlimit()
    try:
        return import_module(name)
    finally:
        sys.setrecursionlimit(limit)
