"""A class statement against the class that is loaded. No I/O."""

import ast
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from types import FunctionType

from bondwork._python.guest.fragments import Fragment
from bondwork._python.shipping import analysis


def annotated_names(cls: type) -> tuple[str, ...] | None:
    """None if they cannot be worked out: from Python 3.14 on, reading them runs their code."""
    try:
        return tuple(getattr(cls, "__annotations__", ()))
    except NameError:
        return None


def could_have_made(node: ast.ClassDef, cls: type) -> bool:
    """For a class with no method to compare. Its values are sent, so only an enum's must agree."""
    fields = [
        each.target.id
        for each in node.body
        if isinstance(each, ast.AnnAssign) and isinstance(each.target, ast.Name)
    ]
    annotated = fields if (names := annotated_names(cls)) is None else list(names)
    # A TypedDict has those of its bases too.
    if fields != annotated and not (issubclass(cls, dict) and set(fields) <= set(annotated)):
        return False
    assigned = dict(_assignments(node))
    if issubclass(cls, Enum):
        members = {name: member.value for name, member in cls.__members__.items()}
        for name in members.keys() & assigned.keys():
            with suppress(ValueError, TypeError):
                literal = ast.literal_eval(assigned[name])
                if type(literal) is type(members[name]) and literal != members[name]:
                    return False
        return list(members) == [name for name in assigned if not name.startswith("_")]
    return all(name in fields or hasattr(cls, name) for name in assigned if name[:2] != "__")


def without_decorators(fragment: Fragment, is_unwanted: Callable[[str], bool]) -> Fragment:
    """`is_unwanted` is asked about the variable that each of the class's decorators starts with."""
    lines = fragment.text.split("\n")
    for decorator in _statement(fragment).decorator_list:
        root = decorator
        while isinstance(root, ast.Call | ast.Attribute):
            root = root.func if isinstance(root, ast.Call) else root.value
        if isinstance(root, ast.Name) and is_unwanted(root.id):
            for line in range(decorator.lineno, (decorator.end_lineno or 0) + 1):
                lines[line - 2] = f"{fragment.indent}#"
    return fragment._replace(text="\n".join(lines))


def explains(fragment: Fragment, cls: type) -> bool:
    """Whether the statement alone gives the class its methods, with no decorator left out."""
    node = _statement(fragment)
    if "__dataclass_fields__" in vars(cls) and not node.decorator_list:
        return False
    plain = [f.name for f in node.body if isinstance(f, ast.FunctionDef) and not f.decorator_list]
    members = (vars(cls).get(name) for name in plain)
    return all(
        member.__code__.co_qualname.startswith(f"{cls.__qualname__}.")
        for member in members
        if isinstance(member, FunctionType)
    )


def _statement(fragment: Fragment) -> ast.ClassDef:
    """It starts on line 2, since an indented one needs a line before it."""
    tree = analysis.parse(("if 1:\n" if fragment.indent else "\n") + fragment.text)
    return next(each for each in ast.walk(tree) if isinstance(each, ast.ClassDef))


def _assignments(node: ast.ClassDef) -> Iterator[tuple[str, ast.expr]]:
    for each in node.body:
        if isinstance(each, ast.Assign | ast.AnnAssign) and each.value:
            for target in each.targets if isinstance(each, ast.Assign) else [each.target]:
                for name in ast.walk(target):
                    if isinstance(name, ast.Name) and isinstance(name.ctx, ast.Store):
                        yield name.id, each.value
