"""Runs the start of a Python program once, here, and saves it as images that each task starts from.

There are up to three, each made on top of those before it: the guest, the runtime's libraries that
the code imports, and the code itself. Many programs share the first two, so those are cached, and a
party gets them once. A step that an image cannot stand for is left to each task.
"""

import marshal
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from bondwork._python.guest.main import STEP, STEP_DONE
from bondwork._python.runtimes import launch
from bondwork._python.runtimes.catalogue import Runtime
from bondwork._python.shipping import own_files
from bondwork._python.shipping.user_code import UserCode
from bondwork._sandbox import execute
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.image import is_within_limits
from bondwork._work.spec import OK, Output, Setup, Work

_SETS_VARIABLE = re.compile(
    rb"(?:environ\[(?=[^\n]*\]\s*\+?=(?!=))|environ\.(?:setdefault|update)\(|putenv\()"
    rb"(?:['\"](\w+)['\"][],])?"
)


class Ahead(NamedTuple):
    """These imports may be made before the code comes to them."""

    imports: list[tuple[str, tuple[str, ...]]]
    set_later: list[str]
    """The code sets these variables, perhaps for a library to read. An empty name is unknown."""


def of_libraries(
    runtime: Runtime, code: UserCode, env: Mapping[str, str], blobs: BlobFolder
) -> tuple[Blob, ...]:
    """Return the images in which the guest has started and made those imports that it can."""
    setup = launch.guest_setup(runtime, {}, None, blobs)
    steps = [Ahead([], [])._asdict() | {"env": []}]
    # A package that goes along comes before the runtime's own copy of it.
    if (ahead := _ahead(code, code.sent_packages)).imports:
        steps.append(ahead._asdict() | {"env": sorted(env.items())})
    for step in steps:
        work = _work(setup, step, runtime, blobs)
        if not (made := launch.remembered(work, lambda work: _image(work, runtime, blobs, True))):
            break
        setup = replace(setup, images=(*setup.images, launch.stored(made, blobs)))
    return setup.images


def with_code_loaded(setup: Setup, code: UserCode, runtime: Runtime, blobs: BlobFolder) -> Setup:
    """If the imports cannot be made ahead, the code may still be loaded without them."""
    ahead = _ahead(code, set())
    for step in (ahead, Ahead([], [])) if ahead.imports else (ahead,):
        if made := _image(_work(setup, step._asdict(), runtime, blobs), runtime, blobs, False):
            return replace(setup, images=(*setup.images, launch.stored(made, blobs)))
    return setup


def _ahead(code: UserCode, but: set[str]) -> Ahead:
    """A script's own modules are left out, since their place in it is part of what it does."""
    texts = (code.function, *(source.encode() for _, _, source in code.modules))
    variables = {name.decode() for text in texts for name in _SETS_VARIABLE.findall(text)}
    found = [*code.imports]
    for _, _, source in code.modules:
        found += own_files.imports_in(source)
    own = [] if code.function else [name for name, _, _ in code.modules]
    left_out = {"", "__future__", *but, *map(_top, own)}
    imports = {(it.module, tuple(it.names)) for it in found if _top(it.module) not in left_out}
    return Ahead(sorted(imports), sorted(variables))


def _top(module: str) -> str:
    return module.partition(".")[0]


def _work(setup: Setup, step: dict[str, Any], runtime: Runtime, blobs: BlobFolder) -> Work:
    """The input is not empty, so that it shows if the step reads it."""
    files = {**setup.files, STEP: launch.stored(marshal.dumps(step, launch.MARSHAL), blobs)}
    return Work(replace(setup, files=files), b"\n", runtime.limits)


def _image(work: Work, runtime: Runtime, blobs: BlobFolder, may_draw: bool) -> bytes:
    """Return nothing if the step failed, or did what each task would have to do for itself.

    The guest seeds the libraries' generators again in each task, but knows none of the user's.
    """
    saved = execute.save_image(work, blobs, runtime.c_stack, runtime.patches)
    is_whole = saved.output == Output(OK, STEP_DONE) and not saved.holds_more
    is_shared = may_draw or not saved.has_drawn
    return saved.image if is_whole and is_shared and is_within_limits(saved.image) else b""
