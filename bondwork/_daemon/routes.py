"""The routes of a server or an auditor."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, Protocol
from weakref import WeakValueDictionary

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._daemon.access import NoRoom, NotYet
from bondwork._daemon.intake import Intake
from bondwork._daemon.queries import Queries
from bondwork._daemon.status import Status
from bondwork._party.party import Party
from bondwork._protocol import messages, signing
from bondwork._protocol.encoding import Malformed, decode, encode
from bondwork._protocol.offers import Offer

HEALTH, METRICS = "/healthz", "/metrics"

Handlers = dict[str, Callable[[str, Any], object]]
"""The handler of a path gets the sender and its message, and returns a message."""
_Next = Callable[[web.Request], Awaitable[web.StreamResponse]]
_READ_SECONDS, _PROBE_SECONDS = 300, 1.0
_BODIES_A_SENDER = 4
_STAGED_BYTES = 256
_LARGE = (messages.INPUTS, messages.PIECES, messages.AUDIT)
_TASKS = partial(decode, messages.Tasks, what="the list of tasks")
_ONE_TASK = partial(decode, messages.OneTask, what="the request")
_READERS: dict[str, Callable[[bytes], object]] = {
    **dict.fromkeys((messages.OUTPUTS, messages.STATES, messages.CANCEL), _TASKS),
    messages.INPUTS: messages.decode_works,
    messages.PIECES: partial(decode, messages.Piece, what="the piece"),
    messages.ITEMS: partial(decode, messages.FromItem, what="the request"),
    **dict.fromkeys((messages.REPORT, messages.BILL), _ONE_TASK),
    messages.AUDIT: partial(decode, messages.Evidence, what="the evidence"),
}


class Daemon(Protocol):
    """To run a server or an auditor, serve its `application`, and have its party take turns."""

    party: Party
    status: Status
    intake: Intake
    queries: Queries
    handlers: Handlers
    """These are the role's own routes, and those that it answers in its own way."""

    def offer(self) -> Offer: ...


def application(daemon: Daemon) -> web.Application:
    routes = _Routes(daemon)
    handlers: Handlers = {
        messages.INPUTS: daemon.intake.receive,
        messages.PIECES: daemon.intake.receive_piece,
        messages.OUTPUTS: daemon.queries.outputs,
        messages.STATES: daemon.queries.states,
        messages.ITEMS: daemon.queries.items,
    }
    app = web.Application(middlewares=[routes.plain_errors], client_max_size=messages.MAX_BODY + 1)
    app.cleanup_ctx.append(routes.listening)
    app.router.add_get(messages.OFFER, routes.offer)
    app.router.add_get(HEALTH, routes.health)
    app.router.add_get(METRICS, routes.metrics)
    for path, handler in (handlers | daemon.handlers).items():
        app.router.add_post(path, partial(routes.post, path, handler))
    return app


class _Sender:
    """It lives while the sender has a request here."""

    def __init__(self) -> None:
        self.bodies = asyncio.Semaphore(_BODIES_A_SENDER)
        self.files = asyncio.Lock()


class _Routes:
    def __init__(self, daemon: Daemon) -> None:
        self._daemon, self._party, self._status = daemon, daemon.party, daemon.status
        self._senders = WeakValueDictionary[str, _Sender]()

    async def listening(self, _: web.Application) -> AsyncIterator[None]:
        self._status.is_listening = True
        probing = asyncio.create_task(self._probe_threads())
        yield
        self._status.is_listening = False
        probing.cancel()
        with suppress(asyncio.CancelledError):
            await probing

    async def _probe_threads(self) -> None:
        """Wait for a thread as a request would, so that the party knows when it cannot be heard."""
        while True:
            await asyncio.sleep(_PROBE_SECONDS)
            self._status.busy_since = clock.monotonic()
            # No thread starts once Python is ending, and then no request is heard either.
            with suppress(RuntimeError):
                await asyncio.to_thread(clock.monotonic)
                self._status.busy_since = None

    async def offer(self, _: web.Request) -> web.Response:
        if not self._party.last_turn:
            return _error(503, "it is catching up with the chain")
        return _json((await asyncio.to_thread(self._daemon.offer)).encode())

    async def health(self, _: web.Request) -> web.Response:
        problem = self._status.problem
        answer = {"healthy": problem is None, "problem": problem}
        return web.json_response(answer, status=503 if problem else 200)

    async def metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(generate_latest, self._status)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def post(
        self, path: str, handler: Callable[[str, Any], object], request: web.Request
    ) -> web.Response:
        read, files = _READERS[path], self._daemon.intake.storage.partial
        sender = await asyncio.to_thread(self._sender, request)
        own = self._senders.setdefault(sender, _Sender())
        async with own.bodies:
            limit = messages.MAX_BODY if path in _LARGE else messages.MAX_SMALL_BODY
            body = await _body(request, limit)
            if staged := _staged(body):
                if staged.size > limit:
                    raise web.HTTPRequestEntityTooLarge(limit, staged.size)
                async with own.files:
                    body = await asyncio.to_thread(files.take_staged, sender, staged.blob)
            async with own.files if path == messages.PIECES else nullcontext():
                return _json(await asyncio.to_thread(lambda: encode(handler(sender, read(body)))))

    def _sender(self, request: web.Request) -> str:
        party = self._party
        sender = signing.signer(
            request.headers, party.escrow.domain, party.address, request.path, clock.wall()
        )
        if request.path in _LARGE:
            self._daemon.intake.require_task_of(sender)
        return sender

    @web.middleware
    async def plain_errors(self, request: web.Request, handler: _Next) -> web.StreamResponse:
        try:
            return await handler(request)
        except NotYet:
            return _error(409, "the chain shows no such open task of this sender here, as yet")
        except NoRoom:
            return _error(507, "it has no room for more just now")
        except BondworkError as error:
            return _error(401 if isinstance(error, signing.Unsigned) else 400, str(error))
        except web.HTTPException as error:
            return _error(error.status, error.text or error.reason)
        except (TimeoutError, ConnectionError):
            return _error(408, "the body did not arrive")
        except (sqlite3.Error, OSError, MemoryError) as error:
            self._daemon.intake.storage.cannot_save(error)
            return _error(507, "it cannot save anything just now")


async def _body(request: web.Request, limit: int) -> bytes:
    if request.content_length is None:
        raise web.HTTPLengthRequired
    if request.content_length > limit:
        raise web.HTTPRequestEntityTooLarge(limit, request.content_length)
    body = await asyncio.wait_for(request.read(), _READ_SECONDS)
    signing.check_body(request.headers, body)
    return body


def _staged(body: bytes) -> messages.BlobName | None:
    if len(body) <= _STAGED_BYTES:
        with suppress(Malformed):
            return decode(messages.Staged, body, "the body").staged
    return None


def _json(body: bytes) -> web.Response:
    return web.Response(body=body, content_type="application/json")


def _error(status: int, message: str) -> web.Response:
    return web.json_response({"error": message}, status=status)
