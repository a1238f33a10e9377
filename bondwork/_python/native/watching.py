"""Notes what a function uses that the sandbox makes up or lacks, while it runs in a forked child.

Libraries read the clock and the environment for ends of their own, so those count only if the
user's code reads them itself. A profiler tells who called what, however a name was imported.
"""

import cProfile
import os
import re
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from types import CodeType, FrameType
from typing import Any, NamedTuple

from bondwork._python.native import confinement
from bondwork._python.shipping.own_files import are_own, is_own


class Thing(StrEnum):
    CLOCK = "the clock"
    VARIABLE = "the environment variable"
    FOLDER = "the working or the home folder"
    FILE = "the file"
    PROCESS_ID = "the process id"
    HOST = "the name of this machine, its system or its user"
    PROCESSORS = "the number of processors"
    LOCALE = "the locale"
    ZONE = "the local time zone"
    NETWORK = "the network"
    THREAD = "a thread"
    PROCESS = "another process"
    ADDRESS = "hash() or id()"


class Use(NamedTuple):
    thing: Thing
    name: str = ""
    is_sure: bool = True
    """Otherwise it is often harmless, and only explains a trial that differs or fails."""


_CALLS = {
    r"method (time\.(time|monotonic|perf_counter|process_time|thread_time|clock_gettime)(_ns)?"
    r"|now|utcnow|today)>": Use(Thing.CLOCK),
    r"method time\.(strftime|gmtime|asctime)>": Use(Thing.CLOCK, is_sure=False),
    r"posix\.getcwdb?>|pathlib.*:(cwd|home|expanduser)$|posixpath.*:expanduser$": Use(Thing.FOLDER),
    r"pathlib.*:(resolve|absolute)$|posixpath.*:(abs|real)path$": Use(Thing.FOLDER, is_sure=False),
    r"posix\.getp?pid>": Use(Thing.PROCESS_ID),
    r"_socket\.gethostname>|posix\.(uname|getlogin|gete?uid)>|getpass\.py:getuser$"
    r"|/platform\.py:(node|uname|system|machine|platform|release|processor)$": Use(Thing.HOST),
    r"posix\.(cpu_count|sched_getaffinity)>|:(process_)?cpu_count$": Use(Thing.PROCESSORS),
    r"/locale\.py:(set|get|getdefault)locale$": Use(Thing.LOCALE),
    r"method time\.(localtime|mktime|ctime)>": Use(Thing.ZONE),
    r"method (fromtimestamp>|'(astimezone|timestamp)' )": Use(Thing.ZONE, is_sure=False),
    r"method builtins\.(hash|id)>": Use(Thing.ADDRESS, is_sure=False),
}
_SEEDING = re.compile(r"posix\.urandom>|/random\.py:seed$")
_DRAWING = "of '_random.Random' objects"
_LOOKING_EVENTS = ("open", "os.stat", "os.listdir", "os.scandir", "sqlite3.connect")
_OF_THE_SYSTEM = (
    "/proc",
    "/sys",
    "/dev",
    "/etc",
    "/usr/lib",
    "/usr/share",
    "/System",
    "/private/etc",
)
_LIBRARIES = {"site-packages", "dist-packages", "zoneinfo"}
_STANDARD_LIBRARY = Path(os.__file__).parent
# These modules read only what their caller names.
_GO_BETWEENS = {"os", "collections", "_collections_abc", "pathlib", "genericpath", "codecs"}
_PRODUCT = str(Path(__file__).parents[2]) + os.sep
_MOST_USES = 200


class Watcher:
    """Make one before the child leaves its folder, and `start` it before it is confined."""

    def __init__(self, scratch: Path, env: Mapping[str, str], data: Collection[Path]) -> None:
        self._uses: dict[Use, None] = {}
        self.has_sandbox_path = False
        """The function named a file as `/NAME`, which only the sandbox can serve."""
        self._scratch, self._home, self._data = scratch, Path.cwd(), set(data)
        self._unsent = os.environ.keys() - env.keys()
        self._has_files = any(scratch.iterdir())
        self._profile, self._busy, self._is_on = cProfile.Profile(), threading.local(), False

    def start(self) -> None:
        sys.addaudithook(self._hear)
        # Python reports none of these to an audit hook by itself.
        os.stat = _audited("os.stat", os.stat)
        variables: Any = type(os.environ)
        thread: Any = threading.Thread  # noqa: TID251 (it starts none)
        thread.start = _audited("threading.start", thread.start)
        variables.__getitem__ = _audited("os.environ", variables.__getitem__)

    def call(self, function: Callable[[Any], Any], argument: object) -> object:
        self._is_on = True
        with suppress(ValueError):  # Another profiler is running.
            self._profile.enable()
        try:
            return function(argument)
        finally:
            self._profile.disable()
            self._is_on = False

    def all_uses(self) -> list[Use]:
        calls: list[Any] = self._profile.getstats()
        own = [each for each in calls if isinstance(each.code, CodeType) and _is_own(each.code)]
        called = {_label(inner.code) for each in own for inner in each.calls or ()}
        found = [use for form, use in _CALLS.items() if any(re.search(form, it) for it in called)]
        made = {use for use in self._uses if use.thing is Thing.FILE and self._is_made(use.name)}
        return [*(use for use in self._uses if use not in made), *found]

    def has_seeded(self) -> bool:
        """Say whether a generator was made or seeded, perhaps from the system's entropy."""
        return any(_SEEDING.search(_label(each.code)) for each in self._profile.getstats())

    def has_drawn(self) -> bool:
        return any(_DRAWING in _label(each.code) for each in self._profile.getstats())

    def _is_made(self, name: str) -> bool:
        """A function may look for a folder only to make it if it is missing."""
        return not Path(name).is_absolute() and (self._scratch / name).is_dir()

    def _hear(self, event: str, args: tuple[Any, ...]) -> None:
        if not self._is_on or getattr(self._busy, "is_set", False) or len(self._uses) > _MOST_USES:
            return
        self._busy.is_set = True
        try:
            if (use := self._use(event, args)) and _caller():
                self._uses[use] = None
        finally:
            self._busy.is_set = False

    def _use(self, event: str, args: tuple[Any, ...]) -> Use | None:
        if event in confinement.NETWORK_EVENTS:
            return Use(Thing.NETWORK)
        if event in confinement.PROCESS_EVENTS:
            return Use(Thing.PROCESS, is_sure=_is_by_user())
        if event == "threading.start":
            return Use(Thing.THREAD, is_sure=_is_by_user())
        if event == "os.putenv":
            self._unsent.discard(os.fsdecode(args[0]))
        elif event == "os.environ" and isinstance(args[1], str) and args[1] in self._unsent:
            return Use(Thing.VARIABLE, args[1]) if _is_by_user(_GO_BETWEENS) else None
        elif event in _LOOKING_EVENTS and args and not isinstance(args[0], int):
            return self._use_of_file(event, os.fsdecode(args[0] or "."), args)
        return None

    def _use_of_file(self, event: str, name: str, args: tuple[Any, ...]) -> Use | None:
        if event == "open" and args[2] & (os.O_WRONLY | os.O_TRUNC | os.O_EXCL):
            return None
        if event == "os.stat":  # A library looks at much on its way, but opens what the user names.
            is_on_the_way = Path(name).is_absolute() and Path(name).is_dir()
            if is_on_the_way or not _is_by_user():
                return None
        elif Path(name) == Path() and not self._has_files:
            return Use(Thing.FOLDER, is_sure=_is_by_user())
        return Use(Thing.FILE, name) if self._is_unsent(name) else None

    def _is_unsent(self, name: str) -> bool:
        path = Path(os.path.normpath(name))
        if not path.is_absolute():
            return not os.path.lexists(path) and os.path.lexists(self._home / path)
        if path.is_relative_to(self._scratch):
            return False
        if os.path.lexists(self._scratch / path.relative_to(path.anchor)):
            self.has_sandbox_path = True
            return False
        if _LIBRARIES & set(path.parts) or path.is_relative_to(_STANDARD_LIBRARY):
            return False
        if any(map(path.is_relative_to, (*_OF_THE_SYSTEM, sys.prefix))):
            return _is_by_user(_GO_BETWEENS)
        is_sent = path.suffix == ".py" or any(each.is_relative_to(path) for each in self._data)
        return not is_sent and os.path.lexists(path)


def _audited(event: str, function: Any) -> Any:
    def audited(*args: Any, **named: Any) -> Any:
        sys.audit(event, *args)
        return function(*args, **named)

    return audited


def _is_by_user(passing: Collection[str] = sys.stdlib_module_names) -> bool:
    caller = _caller(passing)
    return caller is not None and are_own(caller.f_globals)


def _caller(passing: Collection[str] = sys.stdlib_module_names) -> FrameType | None:
    """Return the nearest frame outside those modules, or None while a library is imported."""
    frames = [frame for frame in _stack() if not frame.f_code.co_filename.startswith(_PRODUCT)]
    found = None
    for frame in frames:
        top = str(frame.f_globals.get("__name__")).partition(".")[0]
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return found if found and are_own(found.f_globals) else None
        if not found and (top not in passing or are_own(frame.f_globals)):
            found = frame
    return found


def _stack() -> Iterator[FrameType]:
    """Yield the frames of the function, and none of those that led to the fork."""
    frame: FrameType | None = sys._getframe(1)
    while frame and frame.f_code is not Watcher.call.__code__:
        yield frame
        frame = frame.f_back


def _is_own(code: CodeType) -> bool:
    return not code.co_filename.startswith(("<frozen", _PRODUCT)) and is_own("", code.co_filename)


def _label(code: CodeType | str) -> str:
    return code if isinstance(code, str) else f"{code.co_filename}:{code.co_name}"
