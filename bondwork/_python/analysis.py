"""What a piece of Python needs from outside itself: global names, attributes and imports."""

import ast
import dis
import importlib.util
import inspect
import re
import warnings
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

# The first argument of these names a module.
_TAKING_A_MODULE = {
    *("import_module", "__import__", "find_spec", "files", "get_data", "read_text", "read_binary"),
    *("open_text", "open_binary", "PackageLoader", "version", "metadata", "distribution"),
}
_CHANGING = {"update", "append", "extend", "insert", "add", "pop", "remove", "clear", "setdefault"}
_FUNCTIONS = ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda
_CATCHING = {"ImportError", "ModuleNotFoundError", "Exception", "BaseException"}
_ABOUT_THE_MACHINE = re.compile(r"\b(sys\.platform|sys\.version_info|os\.name|platform\.system)\b")
_IMPORT_LINE = re.compile(r"^\s*(from\s+[\w.]+\s+import\s+(?:\([^)]*\)|.*)|import\s.*)", re.M)
# These differ with what else the compiler saw in the file.
_INCIDENTAL = {"NOP", "EXTENDED_ARG", "PUSH_NULL", "PRECALL", "RESUME", "NOT_TAKEN"}
_KINDS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE


class Import(NamedTuple):
    module: str
    """It starts with dots if the import is relative."""
    names: tuple[str, ...]
    is_required: bool
    uses: tuple[tuple[str, ...], ...] = ()
    """These paths of attributes are read from the module. An empty one stands for any."""


def parse(source: str) -> ast.Module:
    with warnings.catch_warnings(action="ignore"):  # Python has shown them once already.
        return ast.parse(source)


def imports_of_source(source: str) -> list[Import]:
    """The runtime may know syntax that this Python does not, so that is no error here."""
    with suppress(SyntaxError, ValueError, RecursionError):
        return imports_of(parse(source))
    found: list[Import] = []
    for line in _IMPORT_LINE.finditer(source):
        with suppress(SyntaxError, ValueError):
            is_required = line[0].lstrip("\n") == line[1]
            found += [each._replace(uses=((),)) for each in imports_of(parse(line[1]), is_required)]
    return found


def imports_of(tree: ast.AST, is_required: bool = True) -> list[Import]:
    paths, found = attribute_paths(tree), []
    for node, is_sure in _import_statements(tree, is_required):
        if isinstance(node, ast.ImportFrom):
            names = tuple(alias.name for alias in node.names if alias.name != "*")
            uses = [
                (alias.name, *path) if names else ()
                for alias in node.names
                for path in paths.get(alias.asname or alias.name, [()])
            ]
            found.append(Import("." * node.level + (node.module or ""), names, is_sure, (*uses,)))
            continue
        for alias in node.names:
            bound = alias.name if alias.asname else alias.name.partition(".")[0]
            found.append(Import(bound, (), is_sure, (*paths.get(alias.asname or bound, ()),)))
            found += [Import(alias.name, (), is_sure)] if bound != alias.name else []
    for call in ast.walk(tree):
        match call:
            case ast.Call(ast.Name(name) | ast.Attribute(_, name), [ast.Constant(str(module)), *_]):
                if name in _TAKING_A_MODULE and re.fullmatch(r"[\w.]+", module):
                    found.append(Import(module, (), False, ((),) if "import" in name else ()))
    return found


def absolute(wanted: Import, package: str) -> Import:
    with suppress(ImportError):  # It then fails in the sandbox, as it would here.
        return wanted._replace(module=importlib.util.resolve_name(wanted.module, package))
    return wanted


def candidates(wanted: Import) -> list[str]:
    """In `from a import b`, b may be a module."""
    if wanted.module.startswith("."):
        return []
    return [wanted.module, *(f"{wanted.module}.{name}" for name in wanted.names)]


def imports_at_once(source: str) -> list[Import]:
    """List the imports without which a module cannot load."""
    with suppress(SyntaxError, ValueError, RecursionError):
        body = [node for node in parse(source).body if not isinstance(node, _FUNCTIONS)]
        kept = [node for node in body if not isinstance(node, ast.ClassDef)]
        return [each for each in imports_of(ast.Module(kept, [])) if each.is_required]
    return []


def _import_statements(
    node: ast.AST, is_required: bool
) -> Iterator[tuple[ast.Import | ast.ImportFrom, bool]]:
    """An import is not required if the code is ready for it to fail, or may well skip it."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield node, is_required
    elif isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
        for child in node.orelse:
            yield from _import_statements(child, is_required)
    elif not isinstance(node, ast.expr):
        is_required = is_required and not _is_guard(node)
        for part in ast.iter_child_nodes(node):
            yield from _import_statements(part, is_required)


def constants(source: str) -> dict[tuple[str, ...], object]:
    """Return the public numbers and texts that a module and its classes set once as they load."""
    try:
        tree = parse(source)
    except (SyntaxError, ValueError, RecursionError):
        return {}
    scopes: list[tuple[tuple[str, ...], list[ast.stmt]]] = [((), tree.body)]
    scopes += [((node.name,), node.body) for node in tree.body if isinstance(node, ast.ClassDef)]
    found: dict[tuple[str, ...], object] = {}
    for path, body in scopes:
        run = [node for node in body if not isinstance(node, _FUNCTIONS | ast.ClassDef)]
        names = [each for node in run for each in ast.walk(node) if isinstance(each, ast.Name)]
        stores = Counter(name.id for name in names if isinstance(name.ctx, ast.Store))
        for node in run:
            match node:
                case ast.Assign([ast.Name(name)], ast.Constant(value)) | ast.AnnAssign(
                    ast.Name(name), _, ast.Constant(value)
                ) if stores[name] == 1 and name[0] != "_" and type(value) in (int, float, str):
                    found[*path, name] = value
    return found


@lru_cache(maxsize=256)
def assignments(sources: tuple[str, ...]) -> list[tuple[tuple[str, tuple[Any, ...]], bool]]:
    """List where these sources assign to something that they import, or change it in place.

    Each entry has the module and the path from it, and says whether the change is in place.
    """
    found = [_changes(source) for source in sources]
    imported = {name: place for names, _ in found for name, place in names.items()}
    return [
        ((imported[root][0], whole), is_inside)
        for _, changes in found
        for (root, *path), is_inside in changes
        if root in imported and (whole := (*imported[root][1:], *path))
    ]


@lru_cache(maxsize=4096)
def _changes(source: str) -> tuple[dict[str, tuple[str, ...]], list[tuple[list[Any], bool]]]:
    imported: dict[str, tuple[str, ...]] = {}
    changes = []
    with suppress(SyntaxError, ValueError, RecursionError):
        for node in ast.walk(parse(source)):
            match node:
                case ast.Import(names):
                    for each in names:
                        module = each.name if each.asname else each.name.partition(".")[0]
                        imported[each.asname or module] = (module,)
                case ast.ImportFrom(str(module), names, 0):
                    imported |= {each.asname or each.name: (module, each.name) for each in names}
                case ast.Attribute(ctx=ast.Store()) | ast.Subscript(_, ast.Constant(), ast.Store()):
                    changes.append((_path_of(node), False))
                case ast.Subscript(container, _, ast.Store() | ast.Del()):
                    changes.append((_path_of(container), True))
                case ast.Call(ast.Attribute(container, name)) if name in _CHANGING:
                    changes.append((_path_of(container), True))
                case ast.Call(
                    ast.Name("setattr") | ast.Attribute(_, "setattr" | "object"),
                    [owner, ast.Constant(str(name)), *_],
                ):
                    changes.append(([*_path_of(owner), name], False))
    return imported, changes


def _path_of(node: ast.AST) -> list[Any]:
    match node:
        case ast.Attribute(owner, name):
            return [*_path_of(owner), name]
        case ast.Subscript(owner, ast.Constant(index)):
            return [*_path_of(owner), (index,)]
    return [getattr(node, "id", "")]


def words_in_texts(code: CodeType) -> set[str]:
    """Return the words in the code's strings, which `eval` or `globals()` may look up."""
    inner = [words_in_texts(part) for part in code.co_consts if isinstance(part, CodeType)]
    return set(
        re.findall(r"\w+", repr([c for c in code.co_consts if type(c) is not CodeType]))
    ).union(*inner)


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


def global_names(code: CodeType) -> list[str]:
    found, stored = set(), set()
    for step in dis.get_instructions(code):
        if step.opname == "STORE_NAME":
            stored.add(step.argval)
        elif step.opname in ("LOAD_GLOBAL", "DELETE_GLOBAL") or (
            step.opname in ("LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS") and step.argval not in stored
        ):
            found.add(step.argval)
    for part in code.co_consts:
        if isinstance(part, CodeType):
            found.update(global_names(part))
    return sorted(found)


def does_the_same(loaded: CodeType, compiled: CodeType) -> bool:
    """Whether code that is loaded came from the same text as code that was just compiled."""
    return _is_rewritten(loaded) or _steps(loaded) == _steps(compiled)


def _is_rewritten(code: CodeType) -> bool:
    """pytest compiles `assert` in its own way, with names that no source could have."""
    inner = (part for part in code.co_consts if isinstance(part, CodeType))
    return any(name.startswith("@") for name in code.co_names) or any(map(_is_rewritten, inner))


def _steps(code: CodeType) -> list[object]:
    """Describe what the code does. Jumps and handlers count, since an edit may only indent."""
    listing: Any = dis.Bytecode(code)
    kept = [step for step in listing if step.opname not in _INCIDENTAL]
    offsets = [step.offset for step in kept]
    handlers = {
        at: bisect_left(offsets, entry.target)
        for entry in listing.exception_entries
        for at in range(bisect_left(offsets, entry.start), bisect_left(offsets, entry.end))
    }
    counts = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    steps: list[object] = [code.co_varnames, counts, code.co_flags & _KINDS, handlers]
    for step, following in zip(kept, [*kept[1:], kept[0]], strict=True):
        value = step.argval
        if following.argval == "__firstlineno__":  # A class has moved with its function.
            continue
        if isinstance(value, CodeType):
            value = _steps(value)
        elif step.opcode in dis.hasjrel:
            value = bisect_left(offsets, value)
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif isinstance(value, float | complex | tuple):
            value = repr(value)  # NaN differs from itself.
        steps.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), type(value), value))
    return steps
