"""These settings are an operator's limits on compiling strangers' modules."""

from bondwork._base.values import number, size
from bondwork._config.setting import Section, setting
from bondwork._work.host import DEFAULT_BOUNDS, CompileBounds
from bondwork._work.spec import MIB

_GIB = 1024 * MIB


class SandboxSettings(Section):
    max_compile_time = setting(
        number(1, 86400),
        "SECONDS",
        "the most processor time to compile a module; one of up to 16 MiB gets a fifth",
        DEFAULT_BOUNDS.seconds,
    )
    max_compile_memory = setting(
        size(_GIB, 1024 * _GIB),
        "SIZE",
        "the most memory to compile a module",
        f"{DEFAULT_BOUNDS.memory // _GIB} GiB",
    )
    compile_cache = setting(
        size(0, 1024 * _GIB),
        "SIZE",
        "the most disk space for compiled modules",
        f"{DEFAULT_BOUNDS.cache // _GIB} GiB",
    )


COMPILING = (
    SandboxSettings.max_compile_time,
    SandboxSettings.max_compile_memory,
    SandboxSettings.compile_cache,
)


def compile_bounds(settings: SandboxSettings) -> CompileBounds:
    return CompileBounds(
        settings.max_compile_time, settings.max_compile_memory, settings.compile_cache
    )
