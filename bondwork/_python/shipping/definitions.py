"""Finds the source of a loaded function or class, in a file or in a notebook's cell."""

import __future__

import ast
import linecache
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any, NamedTuple

from bondwork._python.guest import fragments
from bondwork._python.guest.fragments import LAMBDA, Fragment
from bondwork._python.shipping import analysis, statements

_Node = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda | ast.ClassDef
_NO_SOURCE = "its source cannot be found: define it in a file or a notebook"


class Unsendable(Exception):
    """Why something cannot go to the sandbox."""


class Definition(NamedTuple):
    fragment: Fragment
    names: list[str]
    """The global names that it reads."""
    names_at_once: list[str]
    """Those of them that a class statement reads while it runs."""
    paths: dict[str, list[tuple[str, ...]]]
    imports: list[analysis.Import]


class _Statement(NamedTuple):
    file: str
    source: str
    node: ast.ClassDef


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


def methods_of(cls: type) -> Iterator[FunctionType]:
    """The functions that were written in the class's own statement."""
    for member in vars(cls).values():
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, staticmethod | classmethod):
            member = member.__func__
        elif isinstance(member, cached_property):
            member = member.func
        if isinstance(member, FunctionType):
            member = getattr(member, "__wrapped__", member)
        if isinstance(member, FunctionType) and is_method(member, cls):
            yield member


def is_method(function: FunctionType, cls: type) -> bool:
    return function.__code__.co_qualname.rpartition(".")[0] == cls.__qualname__


def of_class(cls: type, names: Mapping[str, Any]) -> Definition:
    """`names` are the globals of the module that defined it."""
    return _of_class(cls, _Loaded(cls, names))


def undecorated(cls: type, found: Definition, is_unwanted: Callable[[str], bool]) -> Definition:
    """A class's definition without some of its decorators: see `without_decorators`."""
    fragment = statements.without_decorators(found.fragment, is_unwanted)
    if fragment == found.fragment:
        return found
    if not statements.explains(fragment, cls):
        raise Unsendable("one decorator both registers and changes it: use one for each")
    names, at_once = _names_of_class(cls, fragment)
    return found._replace(fragment=fragment, names=names, names_at_once=at_once)


def has_statement(cls: type, names: Mapping[str, Any]) -> bool:
    """Whether a class statement made it, as opposed to a call such as `namedtuple(...)`."""
    return any(methods_of(cls)) or bool(_class_statements(cls, _Loaded(cls, names)))


class _Loaded:
    """A cache's key for a class and its module. A notebook's autoreload changes both in place."""

    def __init__(self, cls: type, names: Mapping[str, Any]) -> None:
        self.names = names
        codes = tuple(method.__code__ for method in methods_of(cls))
        self._key = id(names), codes, statements.annotated_names(cls)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Loaded) and other._key == self._key


@lru_cache(maxsize=4096)
def _of_code(code: CodeType, file: str, module: str) -> Definition:
    lazy = bool(code.co_flags & __future__.annotations.compiler_flag)
    reason = _NO_SOURCE
    for source in _versions(file, code):
        if not file.startswith("<"):
            reason = _changed(module, file)
        known = _definitions(source)
        # After an edit, it may stand on another line.
        moved = (node for (name, _), own in known.items() if name == code.co_name for node in own)
        for node in chain(known.get((code.co_name, code.co_firstlineno), ()), moved):
            fragment = _cut(source, node, shown_name(module, file), lazy)
            with suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
                free = code.co_freevars
                if analysis.does_the_same(code, fragments.function_code(fragment, free, -1)):
                    names = analysis.global_names(fragments.function_code(fragment, free))
                    body = [node.body] if isinstance(node, ast.Lambda) else node.body
                    return _definition(fragment, ast.Module(body, []), names, [])  # type: ignore[arg-type]
    raise Unsendable(reason)


@lru_cache(maxsize=1024)
def _of_class(cls: type, module: _Loaded) -> Definition:
    for method in methods_of(cls):
        # This fails if the file has changed. A private name compiles only inside its class.
        if f"_{cls.__name__.lstrip('_')}__" not in repr(_all_names(method.__code__)):
            of_function(method)
    file, source, node = _find_class(cls, module)
    lazy = module.names.get("annotations") is __future__.annotations
    fragment = _cut(source, node, shown_name(cls.__module__, file), lazy)
    return _definition(fragment, node, *_names_of_class(cls, fragment))


def _names_of_class(cls: type, fragment: Fragment) -> tuple[list[str], list[str]]:
    free = free_values(cls)
    with warnings.catch_warnings(action="ignore"):
        code = fragments.class_code(fragment, None if free is None else list(free))
    return analysis.global_names(code), analysis.global_names(code, at_once=True)


def _find_class(cls: type, module: _Loaded) -> _Statement:
    """The statement around its methods, or else the last that fits it."""
    if not (found := _class_statements(cls, module)):
        raise Unsendable(_NO_SOURCE)
    methods = list(methods_of(cls))
    line = methods[0].__code__.co_firstlineno if methods else vars(cls).get("__firstlineno__", 0)
    fitting = [each for each in found if methods or statements.could_have_made(each.node, cls)]
    if not fitting:
        raise Unsendable(_changed(cls.__module__, found[0].file))
    nearest = [each for each in fitting if each[:2] == fitting[0][:2]]
    around = [each for each in nearest if _first(each.node) <= line <= (each.node.end_lineno or 0)]
    return (around or nearest)[-1]


@lru_cache(maxsize=1024)
def _class_statements(cls: type, module: _Loaded) -> list[_Statement]:
    return [
        _Statement(file, source, node)
        for file, source in _places(list(methods_of(cls)), module.names)
        for nodes in _definitions(source).values()
        for node in nodes
        if isinstance(node, ast.ClassDef) and vars(node)["qualname"] == cls.__qualname__
    ]


def _changed(module: str, file: str) -> str:
    return f"{shown_name(module, file)} has changed since it was loaded: load it again"


def free_values(cls: type) -> dict[str, object] | None:
    """For a class that was defined in a function, what it is known to use of that one's locals."""
    if "<locals>" not in cls.__qualname__:
        return None
    found: dict[str, object] = {
        b.__name__: b for b in cls.__bases__ if "<locals>" in b.__qualname__
    }
    for method in methods_of(cls):
        for name, cell in zip(method.__code__.co_freevars, method.__closure__ or (), strict=True):
            with suppress(ValueError):  # The cell is empty.
                found[name] = cell.cell_contents
    return {name: found[name] for name in sorted(found.keys() - {"__class__", cls.__name__})}


def _all_names(code: CodeType) -> list[object]:
    inner = [_all_names(part) for part in code.co_consts if isinstance(part, CodeType)]
    return [code.co_names, code.co_varnames, *inner]


def _definition(
    fragment: Fragment, node: ast.AST, names: list[str], at_once: list[str]
) -> Definition:
    imports = list(analysis.imports_of(node))
    return Definition(fragment, names, at_once, analysis.attribute_paths(node), imports)


def _places(methods: list[FunctionType], names: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The files that may define a class, each with its source, the likeliest first."""
    if methods:
        code = methods[0].__code__
        yield from ((code.co_filename, text) for text in _versions(code.co_filename, code))
    elif isinstance(cells := names.get("_ih"), list):  # IPython's history of inputs
        yield from ((f"<cell {n}>", cells[n]) for n in reversed(range(len(cells))))
        yield from (("<timed exec>", text) for text in _timed_sources())
    else:
        file = names.get("__file__") or "<string>"
        yield from ((file, text) for text in _versions(file, None))


def _versions(file: str, code: CodeType | None) -> Iterator[str]:
    """A file's text as Python remembers it, and then as it is now."""
    for is_fresh in (False, True) if code else (True,):
        if is_fresh:
            linecache.checkcache(file)
        if lines := linecache.getlines(file):
            yield "".join(lines)
    # From Python 3.13 on, this has what was typed at the prompt.
    if code and (typed := getattr(linecache, "_getlines_from_code", None)) and typed(code):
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
    """Each definition, by its name and its first line. Each node gets a `qualname`."""
    found: dict[tuple[str, int], list[_Node]] = {}
    try:
        waiting: list[tuple[ast.AST, str]] = [(analysis.parse(source), "")]
    except (SyntaxError, ValueError):
        return found
    while waiting:
        node, prefix = waiting.pop()
        if isinstance(node, _Node):
            name = getattr(node, "name", LAMBDA)
            found.setdefault((name, _first(node)), []).append(node)
            vars(node)["qualname"] = prefix + name
            prefix += name + ("." if isinstance(node, ast.ClassDef) else ".<locals>.")
        waiting += [(child, prefix) for child in ast.iter_child_nodes(node)][::-1]
    return found


def _first(node: _Node) -> int:
    decorators = [] if isinstance(node, ast.Lambda) else node.decorator_list
    return min([node.lineno, *(each.lineno for each in decorators)])


def _cut(source: str, node: _Node, file: str, lazy: bool) -> Fragment:
    if isinstance(node, ast.Lambda):
        text = " " * node.col_offset + (ast.get_source_segment(source, node) or "")
        return Fragment(file, node.lineno, text, LAMBDA, lazy)
    text = "\n".join(source.split("\n")[_first(node) - 1 : node.end_lineno])
    return Fragment(file, _first(node), text, node.name, lazy)
