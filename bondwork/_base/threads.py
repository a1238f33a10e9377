"""Whatever runs on another thread is started here."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar, TypeVarTuple

from bondwork._base.log import log

Value = TypeVar("Value")
Arguments = TypeVarTuple("Arguments")


class Running(Future[Value]):
    """This future ends with what a function on a thread of its own returned or raised."""

    thread: threading.Thread

    def join(self, seconds: float | None = None) -> None:
        """Wait for the thread to end, unless it is the caller's, as in a future's callback."""
        if self.thread is not threading.current_thread():
            self.thread.join(seconds)


def start(
    name: str, run: Callable[[*Arguments], Value], *arguments: *Arguments, stack: int = 0
) -> Running[Value]:
    """Call `run` on a new thread, which does not keep the program from ending.

    `stack` is the size of the thread's stack in bytes, if the usual one will not do.
    """
    running = Running[Value]()
    running.set_running_or_notify_cancel()

    def work() -> None:
        try:
            running.set_result(run(*arguments))
        except BaseException as error:
            log.debug("the thread %s ended with an error", name, exc_info=error)
            running.set_exception(error)

    running.thread = threading.Thread(target=work, name=f"bondwork-{name}", daemon=True)
    usual = threading.stack_size(stack) if stack else None
    try:
        running.thread.start()
    finally:
        if usual is not None:
            threading.stack_size(usual)
    return running
