"""Prints, as JSON, what the Bondwork on the path offers to programs and shells."""

import contextlib
import importlib
import inspect
import io
import json
import re
from importlib.metadata import distribution
from pathlib import Path

import bondwork
import bondwork.testing


def help_of(*words):
    (script,) = distribution("bondwork").entry_points.select(group="console_scripts")
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        script.load()([*words, "--help"])
    return out.getvalue()


def flags():
    """Each command's flags, and whether each takes a value."""
    commands = re.findall(r"^  ([a-z]+) ", help_of().split("commands:")[1].split("\n\n")[0], re.M)
    return {
        command: {
            flag: bool(value)
            for flag, value in re.findall(r"^  (?:-\w, )?(--[a-z-]+)( \S)?", help_of(command), re.M)
        }
        for command in commands
    }


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (ValueError, TypeError):  # A built-in, or no function.
        return None
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": None if each.default is each.empty else repr(each.default),
        }
        for each in found
    ]


def names():
    """The parameters of each public name and of its members; None for what cannot be called."""
    found = {}
    for module in map(importlib.import_module, ("allocator", "bondwork", "bondwork.testing")):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(thing)
            if inspect.isclass(thing):
                fields = [f for base in thing.__mro__ for f in inspect.get_annotations(base)]
                for member in {*dir(thing), *fields}:
                    if not member.startswith("_") or member in ("__enter__", "__exit__"):
                        found[f"{path}.{member}"] = parameters(getattr(thing, member, None))
                for base in thing.__mro__[1:]:
                    if not base.__name__.startswith("_"):
                        found[f"{path} is a {base.__name__}"] = None
    return found


def contract():
    """Return the text of each escrow's artifact, by the name of its file."""
    paths = Path(bondwork.__file__).parent.rglob("Escrow*.json")
    return {path.name: path.read_text() for path in paths}


if __name__ == "__main__":
    surface = {
        "home": bondwork.__file__,
        "flags": flags(),
        "names": names(),
        "fixtures": [name for name in vars(bondwork.testing) if name.startswith("bondwork_")],
        "contract": contract(),
    }
    print(json.dumps(surface))
