"""What a piece of Python needs from outside itself: global names, attributes and imports."""

import ast
import dis
import inspect
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType
from typing import NamedTuple

_COMPREHENSIONS = ("<listcomp>", "<setcomp>", "<dictcomp>", "<genexpr>")
_CATCHING = {"ImportError", "ModuleNotFoundError", "Exception", "BaseException"}
_ABOUT_THE_MACHINE = re.compile(r"\b(sys\.platform|sys\.version_info|os\.name|platform\.system)\b")
_IMPORT_LINE = re.compile(r"^\s*(from\s+[\w.]+\s+import\s+(?:\([^)]*\)|.*)|import\s.*)", re.M)
# These differ with what else the compiler saw in the file.
_INCIDENTAL = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "RESUME", "NOT_TAKEN"}


class Import(NamedTuple):
    module: str
    """It starts with dots if the import is relative."""
    names: tuple[str, ...]
    is_required: bool


def parse(source: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # Python has shown them once already.
        return ast.parse(source)


def imports_of_source(source: str) -> list[Import]:
    """The runtime may know syntax that this Python does not, so that is no error here."""
    with suppress(SyntaxError, ValueError, RecursionError):
        return list(imports_of(parse(source)))
    found: list[Import] = []
    for line in _IMPORT_LINE.finditer(source):
        with suppress(SyntaxError, ValueError):
            found += imports_of(parse(line[1]), is_required=line[0].lstrip("\n") == line[1])
    return found


def imports_of(node: ast.AST, is_required: bool = True) -> Iterator[Import]:
    """An import is not required if the code is ready for it to fail, or may well skip it."""
    if isinstance(node, ast.Import):
        yield from (Import(alias.name, (), is_required) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        names = tuple(alias.name for alias in node.names if alias.name != "*")
        yield Import("." * node.level + (node.module or ""), names, is_required)
    elif isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        for child in node.orelse:
            yield from imports_of(child, is_required)
    elif not isinstance(node, ast.expr):
        is_required = is_required and not _is_guard(node)
        for part in ast.iter_child_nodes(node):
            yield from imports_of(part, is_required)


def constants(source: str) -> dict[str, object]:
    """The top-level variables that are assigned once in the whole source, to a number or a text."""
    try:
        tree = parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return {}
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    stores = Counter(name.id for name in names if isinstance(name.ctx, ast.Store))
    found: dict[str, object] = {}
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], ast.Constant(value)) if stores[name] == 1:
                found[name] = value
    return found


def _is_guard(node: ast.AST) -> bool:
    if isinstance(node, ast.Try):
        caught = [handler.type and ast.unparse(handler.type) for handler in node.handlers]
        return any(not text or _CATCHING & set(re.findall(r"\w+", text)) for text in caught)
    if isinstance(node, ast.With):
        return any("suppress(" in ast.unparse(item) for item in node.items)
    return isinstance(node, ast.If) and bool(_ABOUT_THE_MACHINE.search(ast.unparse(node.test)))


def attribute_paths(node: ast.AST) -> dict[str, list[tuple[str, ...]]]:
    """For each variable, the attributes that follow it: `a.b.c` gives `{"a": [("b", "c")]}`."""
    found: dict[str, set[tuple[str, ...]]] = {}
    waiting = [node]
    while waiting:
        current, path = waiting.pop(), []
        while isinstance(current, ast.Attribute):
            path.append(current.attr)
            current = current.value
        if isinstance(current, ast.Name):
            found.setdefault(current.id, set()).add(tuple(reversed(path)))
        else:
            waiting += ast.iter_child_nodes(current)
    return {name: sorted(paths) for name, paths in found.items()}


def global_names(code: CodeType, at_once: bool = False) -> list[str]:
    """The global names that the code reads; if `at_once`, not those in the bodies of functions."""
    found, stored = set(), set()
    for step in dis.get_instructions(code):
        if step.opname == "STORE_NAME":
            stored.add(step.argval)
        elif step.opname == "LOAD_GLOBAL" or (
            step.opname in ("LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS") and step.argval not in stored
        ):
            found.add(step.argval)
    for part in code.co_consts:
        if isinstance(part, CodeType) and (not at_once or _runs_at_once(part)):
            found.update(global_names(part, at_once))
    return sorted(found)


def _runs_at_once(code: CodeType) -> bool:
    name, is_class = code.co_name, not code.co_flags & inspect.CO_NEWLOCALS
    return is_class or name in _COMPREHENSIONS or name.startswith(("<generic ", "__annotate__"))


def does_the_same(loaded: CodeType, compiled: CodeType) -> bool:
    """Whether code that is loaded came from the same text as code that was just compiled."""
    return _is_rewritten(loaded) or _steps(loaded) == _steps(compiled)


def _is_rewritten(code: CodeType) -> bool:
    """pytest compiles `assert` in its own way, with names that no source could have."""
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return any(name.startswith("@") for name in code.co_names) or any(map(_is_rewritten, inner))


def _steps(code: CodeType) -> list[object]:
    steps: list[object] = [code.co_varnames]
    for step in dis.get_instructions(code):
        value = step.argval
        if step.opname in _INCIDENTAL:
            continue
        if isinstance(value, CodeType):
            # The body of a class holds its qualified name and its line, which differ.
            value = _steps(value) if value.co_flags & inspect.CO_NEWLOCALS else value.co_names
        elif step.opcode in dis.hasjrel:
            value = None
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif isinstance(value, float | complex | tuple):
            value = repr(value)  # NaN differs from itself.
        steps.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), type(value), value))
    return steps
