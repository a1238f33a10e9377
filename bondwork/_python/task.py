"""Turns the user's code into a program for the sandbox, checked before anyone pays for it."""

import marshal
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from bondwork._base.errors import BondworkError
from bondwork._python import images
from bondwork._python.guest import codec, ending
from bondwork._python.guest.main import JOB
from bondwork._python.runtimes import install, launch
from bondwork._python.runtimes.catalogue import Runtime
from bondwork._python.shipping import user_code
from bondwork._python.shipping.user_code import UserCode
from bondwork._sandbox import execute
from bondwork._work.blobs import Blob, BlobFolder
from bondwork._work.spec import Setup, Work


def is_reserved(path: str) -> bool:
    return path.partition("/")[0] in (launch.FOLDER, "usr")


def set_up(
    code: UserCode,
    runtime: Runtime,
    args: Sequence[str],
    env: Mapping[str, str],
    files: Mapping[str, Blob | None],
    input_as: str | None,
    output_limit: int,
    blobs: BlobFolder,
) -> Setup:
    """The task as a program for the sandbox, once a run there has shown that it loads."""
    for name in (*files, input_as or ""):
        if is_reserved(name):
            raise BondworkError(f"the name {name} is taken by Python's runtime: choose another")
    if code.function and input_as:
        raise BondworkError("a function gets its input as its argument, so input_as has no use")
    install.install(runtime)
    install.compile_ahead(runtime)
    libraries = images.of_libraries(runtime, code, env, blobs)

    def setup_of(fields: dict[str, Any]) -> Setup:
        # A runtime has read its arguments and variables already, so these go in the file.
        job = {"argv": [code.title, *args], "env": sorted(env.items()), **fields}
        job["output"] = output_limit
        given = {**files, **code.files, JOB: marshal.dumps(job, launch.MARSHAL)}
        return replace(launch.guest_setup(runtime, given, input_as, blobs), images=libraries)

    def check(fields: dict[str, Any]) -> Any:
        run = execute.run(Work(setup_of(fields), b"", runtime.limits), blobs=blobs)
        kind, _, content = ending.unpack(run.output.data)
        if kind != ending.VALUE:
            reason = f"{run.output.status}: {run.detail}" if run.detail else run.output.status
            raise BondworkError(f"loading {code.title} in the sandbox ended with {reason}")
        return codec.loads(content)

    setup = setup_of(user_code.checked(code, runtime, check))
    return images.with_code_loaded(setup, code, runtime, blobs)
