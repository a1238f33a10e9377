"""Find out which version of a work a bare module needs."""

from functools import lru_cache

from bondwork._work.spec import MAX_PROGRAM


@lru_cache(maxsize=4)
def needs_version_2(module: bytes) -> bool:
    """Say whether version 1 refuses a module that version 2 may run. Nothing is compiled."""
    return len(module) > MAX_PROGRAM or (not _fits(module, 1) and _fits(module, 2))


def _fits(module: bytes, version: int) -> bool:
    # Imported late, since wasmtime takes time to load.
    from bondwork._sandbox.wasm import binary, compiler, instrument

    try:
        compiler.validate(compiler.new_engine(compiler.configure(version)), module)
        instrument.check_sizes(binary.split(module), instrument.RULES[version])
    except binary.InvalidModule:
        return False
    return True
