"""Lets a runtime end so that its memory can be saved, and start again from that memory.

An image holds no stack, so no Python frame may be live when the runtime exits. Each runtime starts
by calling one Python object, and that object is made to call the guest.
"""

import os
import sys
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType


def through_reactor(main: Callable[[], None]) -> None:
    """Python 3.15 calls `_reactor.run`, lets go of that module, and would then shut down."""

    class Reactor(ModuleType):
        __del__ = staticmethod(partial(os._exit, 0))

        @staticmethod
        def run(*_: object) -> int:
            try:
                main()
            except BaseException:  # Shutting down would free this module, and so report success.
                sys.__excepthook__(*sys.exc_info())
                os._exit(1)
            sys.modules["_reactor"] = Reactor("_reactor")
            return 0

    sys.modules["_reactor"].__class__ = Reactor
    Reactor.run()


def through_function(main: Callable[[], None], entry: FunctionType) -> None:
    """Python 3.12 calls the function `entry`, and exits when that returns."""
    # The first run is within `entry`, whose `_finish` would do the work of an exit.
    entry.__globals__.update(main=main, _finish=lambda **_: None)
    entry.__code__ = compile("main()", __file__, "eval")
    main()
