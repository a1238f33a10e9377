"""Compiles one function that was cut out of a file, with its own name and line numbers."""

import __future__

from collections.abc import Sequence
from types import CodeType
from typing import Any, NamedTuple

LAMBDA = "<lambda>"


class Fragment(NamedTuple):
    """This is the source of a function or a lambda."""

    file: str
    line: int
    text: str
    """It keeps its columns, so it may be indented."""
    qualified_name: str
    owner: str = ""
    """This names the class statement around it, on which `super()` and private names depend."""
    lazy_annotations: bool = False


def function_code(fragment: Fragment, free: Sequence[str], optimize: int = 0) -> CodeType:
    """Return the code of a function whose closure has the variables `free`. Nothing is run."""
    import ast

    node = _bare_node(fragment)
    name = fragment.owner or getattr(node, "name", LAMBDA)
    around = "pass" if name in (*free, LAMBDA) else f"global {name}"
    if fragment.owner:
        around += f"\n class {fragment.owner}: pass"
    tree: Any = ast.parse(f"def _({','.join(free)}):\n {around}")
    holder = tree.body[0].body[-1] if fragment.owner else tree.body[0]
    holder.body.append(node)
    flags = __future__.annotations.compiler_flag if fragment.lazy_annotations else 0
    code: CodeType = compile(tree, fragment.file, "exec", flags, True, optimize)
    for _ in range(3 if fragment.owner else 2):
        code = next(part for part in code.co_consts if isinstance(part, CodeType))
    return _renamed(code, code.co_qualname, fragment.qualified_name)


def _bare_node(fragment: Fragment) -> Any:
    """Parse it, without what is worked out outside it, such as its defaults and decorators."""
    import ast

    is_lambda = fragment.qualified_name.endswith(LAMBDA)
    if is_lambda:
        statement: Any = ast.parse(f"(\n{fragment.text}\n)").body[0]
    elif fragment.text[:1].isspace():
        statement = ast.parse(f"if 1:\n{fragment.text}").body[0].body[0]  # type: ignore[attr-defined]
    else:
        statement = ast.parse(f"\n{fragment.text}").body[0]
    ast.increment_lineno(statement, fragment.line - 2)
    node = statement.value if is_lambda else statement
    node.decorator_list, node.type_params, node.returns = [], [], None
    node.args.defaults, node.args.kw_defaults = [], [None] * len(node.args.kwonlyargs)
    for argument in ast.iter_child_nodes(node.args):
        vars(argument)["annotation"] = None
    return statement


def _renamed(code: CodeType, old: str, new: str) -> CodeType:
    """Give it and all that is defined in it the qualified names that they have in their file."""
    if not code.co_qualname.startswith(old):
        return code
    name = new + code.co_qualname.removeprefix(old)
    parts = [_renamed(p, old, new) if isinstance(p, CodeType) else p for p in code.co_consts]
    if "__qualname__" in code.co_names:  # The body of a class holds its name.
        parts = [name if type(p) is str and p == code.co_qualname else p for p in parts]
    return code.replace(co_qualname=name, co_consts=tuple(parts))
