"""Small wrong versions of the contracts, found from their syntax tree. No I/O."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from tools.solidity import Node, Place, Sources

_OPERATORS = {
    "<": ["<="],
    "<=": ["<"],
    ">": [">="],
    ">=": [">"],
    "==": ["!="],
    "!=": ["=="],
    "&&": ["||"],
    "||": ["&&"],
    "+": ["-"],
    "-": ["+"],
    "*": ["+"],
    "/": ["%"],
    "<<": [">>"],
    ">>": ["<<"],
    "&": ["|"],
    "|": ["&", "^"],
    "+=": ["-=", "="],
    "-=": ["+=", "="],
    "|=": ["="],
    "^=": ["|=", "="],
}
# The wrong party, the wrong amount, the wrong outcome.
_MEMBERS = {
    "client": "server",
    "server": "client",
    "auditor": "server",
    "wage": "lot",
    "auditCost": "cost",
    "budget": "cost",
    "Match": "Mismatch",
    "Mismatch": "Match",
    "Void": "Lapsed",
    "Lapsed": "Void",
}
_AUDIT_MEMBERS = {"wage": "auditCost", "auditCost": "wage"}
_PAYING = {"_credit": 1, "_debit": 0, "sendValue": 1, "safeTransfer": 2, "safeTransferFrom": 3}
"""The position of the amount among each function's arguments."""


class Mutant(NamedTuple):
    """`name` stays the same while other functions change."""

    name: str
    place: Place
    replacement: str

    def apply(self, sources: Sources) -> dict[str, bytes]:
        path, _, start, end = self.place
        text = sources[path]
        return {**sources, path: text[:start] + self.replacement.encode() + text[end:]}


def find_mutants(sources: Sources, nodes: Iterable[tuple[Place, Node]]) -> list[Mutant]:
    mutants: dict[tuple[Place, str], Mutant] = {}
    names: Counter[str] = Counter()
    for around, node in nodes:
        for target, replacement in _changes(sources, around, node):
            place = around.of(target)
            if replacement == "{}":
                place = place._replace(end=place.end + len(";"))
            if (place, replacement) not in mutants:
                name = f"{place.function}: {place.text(sources)} -> {replacement}"
                names[name] += 1
                name += f" #{names[name]}" if names[name] > 1 else ""
                mutants[place, replacement] = Mutant(name, place, replacement)
    return list(mutants.values())


def _changes(sources: Sources, place: Place, node: Node) -> Iterator[tuple[Node, str]]:
    """Pairs of `node`, or one of its children, and the text to put in its place."""

    def text(part: Node) -> str:
        return place.of(part).text(sources)

    match node:
        case {"nodeType": "IfStatement" | "Conditional", "condition": condition}:
            yield from ((condition, "false"), (condition, "true"))
        case {"nodeType": "BinaryOperation", "leftExpression": left, "rightExpression": right} | {
            "nodeType": "Assignment",
            "leftHandSide": left,
            "rightHandSide": right,
        }:
            for operator in _OPERATORS.get(node["operator"], []):
                yield node, f"{text(left)} {operator} {text(right)}"
            if node["operator"] in ("&&", "||", "+", "-", "|", "&"):
                yield from ((node, text(left)), (node, text(right)))
        case {"nodeType": "ExpressionStatement" | "EmitStatement"}:
            # The step of a loop has no semicolon, and without it the loop would never end.
            if sources[place.path].startswith(b";", place.end):
                yield node, "{}"
        case {"nodeType": "UnaryOperation", "operator": "!" | "~", "subExpression": operand}:
            yield node, text(operand)
        case {"nodeType": "ModifierInvocation", "kind": "modifierInvocation"}:
            yield node, ""
        case {"nodeType": "Literal", "kind": "bool", "value": value}:
            yield node, "false" if value == "true" else "true"
        case {"nodeType": "Literal", "kind": "number", "value": value} if value.isdigit():
            yield node, str(int(value) + 1)
        case {"nodeType": "MemberAccess", "memberName": member, "expression": owner}:
            others = _AUDIT_MEMBERS if text(owner) == "audit" else _MEMBERS
            if member in others:
                yield node, f"{text(owner)}.{others[member]}"
        case {"nodeType": "FunctionCall", "expression": function, "arguments": arguments}:
            if (position := _PAYING.get(text(function).rpartition(".")[2])) is not None:
                yield arguments[position], f"{text(arguments[position])} + 1"
            if text(function) == "abi.encode":
                for dropped in arguments:
                    kept = (text(argument) for argument in arguments if argument is not dropped)
                    yield node, f"abi.encode({', '.join(kept)})"
