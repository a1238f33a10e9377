"""Finds the source of a loaded function, in a file or in a notebook's cell."""

import __future__

import ast
import linecache
import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from bondwork._python import analysis
from bondwork._python.guest import fragments
from bondwork._python.guest.fragments import LAMBDA, Fragment

_Node = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_NO_SOURCE = "its source cannot be found: define it in a file or a notebook"


class Unsendable(Exception):
    """Why something cannot go to the sandbox."""


class Definition(NamedTuple):
    fragment: Fragment
    names: list[str]
    """The global names that it reads."""
    paths: dict[str, list[tuple[str, ...]]]
    imports: list[analysis.Import]


def shown_name(module: str, file: str) -> str:
    """A file's name in tracebacks: its path from where it is imported, and nothing above that."""
    if file.startswith("<"):
        return file
    path = PurePath(file)
    depth = module.count(".") + 1 + (path.stem == "__init__")
    return "/".join(path.parts[bool(path.anchor) :][-depth:])


def of_function(function: FunctionType) -> Definition:
    code = function.__code__
    return _of_code(code, code.co_filename, str(function.__globals__.get("__name__")))


@lru_cache(maxsize=4096)
def _of_code(code: CodeType, file: str, module: str) -> Definition:
    """Find source that compiles to the same as the code that is loaded."""
    lazy = bool(code.co_flags & __future__.annotations.compiler_flag)
    shown, free, reason = shown_name(module, file), code.co_freevars, _NO_SOURCE
    for source in _versions(file, code):
        if not file.startswith("<"):
            reason = f"{shown} has changed since it was loaded: load it again"
        known = _definitions(source)
        # After an edit, it may stand on another line.
        moved = (node for (name, _), own in known.items() if name == code.co_name for node in own)
        for node in chain(known.get((code.co_name, code.co_firstlineno), ()), moved):
            line, text = _cut(source, node)
            fragment = Fragment(shown, line, text, code.co_qualname, vars(node)["owner"], lazy)
            with suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
                if analysis.does_the_same(code, fragments.function_code(fragment, free, -1)):
                    names = analysis.global_names(fragments.function_code(fragment, free))
                    inside: Any = [node.body] if isinstance(node, ast.Lambda) else node.body
                    body = ast.Module(inside, [])
                    paths = analysis.attribute_paths(body)
                    return Definition(fragment, names, paths, analysis.imports_of(body))
    raise Unsendable(reason)


def _versions(file: str, code: CodeType) -> Iterator[str]:
    """A file's text as Python remembers it, and then as it is now."""
    for is_fresh in (False, True):
        if is_fresh:
            linecache.checkcache(file)
        if lines := linecache.getlines(file):
            yield "".join(lines)
    # From Python 3.13 on, this has what was typed at the prompt.
    if (typed := getattr(linecache, "_getlines_from_code", None)) and typed(code):
        yield "".join(typed(code))
    if file == "<string>" and sys.argv[:1] == ["-c"]:
        yield sys.orig_argv[-len(sys.argv)]
    if file.startswith("<timed "):
        yield from _timed_sources()


def _timed_sources() -> Iterator[str]:
    """IPython keeps the code under `%time` only in its history, as an argument of a call."""
    for cell in reversed(getattr(sys.modules["__main__"], "_ih", ())):
        with suppress(SyntaxError, ValueError):
            for node in ast.walk(analysis.parse(cell)) if "_magic('time'" in cell else ():
                if isinstance(node, ast.Constant) and isinstance(node.value, str):
                    yield node.value


@lru_cache(maxsize=32)
def _definitions(source: str) -> dict[tuple[str, int], list[_Node]]:
    """Each definition, by its name and its first line. Each node gets its `owner`."""
    found: dict[tuple[str, int], list[_Node]] = {}
    try:
        waiting: list[tuple[ast.AST, str]] = [(analysis.parse(source), "")]
    except (SyntaxError, ValueError):
        return found
    while waiting:
        node, owner = waiting.pop()
        if isinstance(node, _Node):
            found.setdefault((getattr(node, "name", LAMBDA), _first(node)), []).append(node)
            vars(node)["owner"] = owner
        elif isinstance(node, ast.ClassDef):
            owner = node.name
        waiting += [(child, owner) for child in ast.iter_child_nodes(node)][::-1]
    return found


def _first(node: _Node) -> int:
    decorators = [] if isinstance(node, ast.Lambda) else node.decorator_list
    return min([node.lineno, *(each.lineno for each in decorators)])


def _cut(source: str, node: _Node) -> tuple[int, str]:
    if isinstance(node, ast.Lambda):
        return node.lineno, " " * node.col_offset + (ast.get_source_segment(source, node) or "")
    return node.lineno, "\n".join(source.split("\n")[node.lineno - 1 : node.end_lineno])
