"""Run an aiohttp application on a thread of its own."""

import asyncio
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from bondwork._base import forks, threads
from bondwork._base.errors import BondworkError


class _Listener(socket.socket):
    """While a forked child held a connection, the peer would not see it close."""

    def accept(self) -> tuple[socket.socket, object]:
        with forks.held_off:
            connection, address = super().accept()
            return forks.private(connection), address


@contextmanager
def listening(app: web.Application, host: str = "127.0.0.1", port: int = 0) -> Iterator[str]:
    """Serve `app` and yield its URL. Port 0 is any free one."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        with forks.held_off:
            bound = socket.create_server((host, port), family=family)
            listener = forks.private(_Listener(fileno=bound.detach()))
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise BondworkError(f"cannot listen on {host} port {port}: {reason}") from None
    loop = asyncio.new_event_loop()
    thread = threads.start("http", loop.run_forever)
    # A compressed body could unpack to far more than the limit on its size.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1, auto_decompress=False)

    async def start() -> None:
        await runner.setup()
        await web.SockSite(runner, listener).start()

    async def stop() -> None:
        await runner.cleanup()
        # A handler that still reads a refused body would be reported when the loop is collected.
        left = asyncio.all_tasks() - {asyncio.current_task()}
        for task in left:
            task.cancel()
        await asyncio.gather(*left, return_exceptions=True)
        await loop.shutdown_default_executor()

    def close() -> None:
        asyncio.run_coroutine_threadsafe(stop(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
        listener.close()

    with forks.Stack() as stack:
        stack.callback(close)
        asyncio.run_coroutine_threadsafe(start(), loop).result()
        name = f"[{host}]" if ":" in host else host
        yield f"http://{name}:{listener.getsockname()[1]}"
