"""The routes of a server or an auditor."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import nullcontext, suppress
from dataclasses import asdict
from functools import partial
from weakref import WeakValueDictionary

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from bondwork._auditor.auditor import Auditor
from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._daemon import metrics
from bondwork._daemon.service import NoRoom, NotYet, Service
from bondwork._protocol import messages, signing
from bondwork._protocol.encoding import Malformed, decode, encode
from bondwork._server.server import Server

HEALTH, METRICS = "/healthz", "/metrics"

_Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]
_Answer = Callable[[str, bytes], object]
"""From the sender and the body, to a message."""
_READ_SECONDS, _PROBE_SECONDS = 300, 1.0
_BODIES_A_SENDER = 4
_STAGED_BYTES = 256
_LARGE = (messages.INPUTS, messages.PIECES, messages.AUDIT)


def application(service: Service) -> web.Application:
    routes = _Routes(service)
    app = web.Application(middlewares=[routes.plain_errors], client_max_size=messages.MAX_BODY + 1)
    app.cleanup_ctx.append(routes.listening)
    app.add_routes(
        [
            web.get(messages.OFFER, routes.offer),
            web.get(HEALTH, routes.health),
            web.get(METRICS, routes.metrics),
            *(web.post(path, partial(routes.post, one)) for path, one in _answers(service).items()),
        ]
    )
    return app


def _answers(service: Service) -> dict[str, _Answer]:
    def tasks(body: bytes) -> list[bytes]:
        return decode(messages.Tasks, body, "the list of tasks").tasks

    def piece(sender: str, body: bytes) -> object:
        asked = decode(messages.Piece, body, "the piece")
        return messages.Received(service.receive_piece(sender, asked))

    def items(sender: str, body: bytes) -> object:
        asked = decode(messages.FromItem, body, "the request")
        return messages.Page(asked.first, service.items(sender, asked.task, asked.first))

    answers: dict[str, _Answer] = {
        messages.INPUTS: lambda sender, body: service.receive(sender, messages.decode_works(body)),
        messages.OUTPUTS: lambda sender, b: messages.Outputs(service.outputs(sender, tasks(b))),
        messages.STATES: lambda sender, b: messages.States(service.states(sender, tasks(b))),
        messages.PIECES: piece,
        messages.ITEMS: items,
    }
    if isinstance(server := service, Server):
        answers[messages.CANCEL] = lambda sender, b: messages.Tasks(server.cancel(sender, tasks(b)))
    if isinstance(auditor := service, Auditor):

        def report(sender: str, body: bytes) -> object:
            task = decode(messages.OneTask, body, "the request").task
            return messages.Findings(**asdict(auditor.report(sender, task)))

        answers[messages.REPORT] = report
        answers[messages.AUDIT] = lambda sender, body: auditor.audit(
            sender, decode(messages.Evidence, body, "the evidence")
        )
    return answers


class _Sender:
    """Lives while the sender has a request here."""

    def __init__(self) -> None:
        self.bodies = asyncio.Semaphore(_BODIES_A_SENDER)
        self.files = asyncio.Lock()


class _Routes:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._senders = WeakValueDictionary[str, _Sender]()

    async def listening(self, _: web.Application) -> AsyncIterator[None]:
        self._service.is_listening = True
        probing = asyncio.create_task(self._probe_threads())
        yield
        self._service.is_listening = False
        probing.cancel()
        with suppress(asyncio.CancelledError):
            await probing

    async def _probe_threads(self) -> None:
        """Wait for a thread as a request would, so that the party knows when it cannot be heard."""
        while True:
            await asyncio.sleep(_PROBE_SECONDS)
            self._service.busy_since = clock.monotonic()
            # No thread starts once Python is ending, and then no request is heard either.
            with suppress(RuntimeError):
                await asyncio.to_thread(clock.monotonic)
                self._service.busy_since = None

    async def offer(self, _: web.Request) -> web.Response:
        if not self._service.last_turn:
            return _error(503, "it is catching up with the chain")
        return _json((await asyncio.to_thread(self._service.offer)).encode())

    async def health(self, _: web.Request) -> web.Response:
        problem = metrics.problem_of(self._service)
        answer = {"healthy": problem is None, "problem": problem}
        return web.json_response(answer, status=503 if problem else 200)

    async def metrics(self, _: web.Request) -> web.Response:
        body = await asyncio.to_thread(metrics.exposition, self._service)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def post(self, answer: _Answer, request: web.Request) -> web.Response:
        service, is_large = self._service, request.path in _LARGE
        sender = await asyncio.to_thread(self._sender, request)
        own = self._senders.setdefault(sender, _Sender())
        async with own.bodies:
            limit = messages.MAX_BODY if is_large else messages.MAX_SMALL_BODY
            body = await _body(request, limit)
            if staged := _staged(body):
                if staged.size > limit:
                    raise web.HTTPRequestEntityTooLarge(limit, staged.size)
                async with own.files:
                    body = await asyncio.to_thread(service.staged_body, sender, staged.blob)
            async with own.files if request.path == messages.PIECES else nullcontext():
                return _json(await asyncio.to_thread(lambda: encode(answer(sender, body))))

    def _sender(self, request: web.Request) -> str:
        service = self._service
        sender = signing.signer(
            request.headers, service.escrow.domain, service.address, request.path, clock.wall()
        )
        if request.path in _LARGE:
            service.require_task_of(sender)
        return sender

    @web.middleware
    async def plain_errors(self, request: web.Request, handler: _Handler) -> web.StreamResponse:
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
            self._service.cannot_save(error)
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
