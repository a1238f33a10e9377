"""These faults are injected into running parties from outside, so their code is as shipped."""

import json
from collections.abc import AsyncIterator, Callable, Collection
from random import Random
from typing import Any

from aiohttp import ClientError, ClientSession, TCPConnector, web
from aiohttp.typedefs import Handler, Middleware

from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Call, Escrow
from bondwork._chain.following.follower import read_events
from bondwork._kit.draws import find_salt
from bondwork._kit.driver import Offer
from bondwork._protocol import messages, structs
from bondwork._protocol.events import Submitted

_SESSION = web.AppKey("session", ClientSession)
_MAX_REQUEST = 1 << 24
_DELIVERIES = (messages.OUTPUTS, messages.ITEMS, messages.BILL)


def silencing(node: str, silent: Collection[str]) -> web.Application:
    """Pass JSON-RPC on to `node`, but let no address in `silent` prepare a transaction.

    A party asks what a transaction will cost before it signs one, so none is left over for later.
    """

    async def session(app: web.Application) -> AsyncIterator[None]:
        # Ganache closes a connection that has been idle.
        async with ClientSession(connector=TCPConnector(force_close=True)) as app[_SESSION]:
            yield

    async def forward(request: web.Request) -> web.Response:
        call = json.loads(await request.read())
        if "eth_estimateGas" in call.values() and call["params"][0].get("from") in silent:
            error = {"code": -32000, "message": "the test has silenced this party"}
            return web.json_response({"jsonrpc": "2.0", "id": call["id"], "error": error})
        try:
            async with request.app[_SESSION].post(node, json=call) as answer:
                return web.Response(status=answer.status, body=await answer.read())
        except ClientError:
            raise web.HTTPBadGateway from None

    app = web.Application(client_max_size=_MAX_REQUEST)
    app.cleanup_ctx.append(session)
    app.router.add_post("/", forward)
    return app


class Traffic:
    """It watches requests to servers and auditors, and drops those that would carry an output."""

    def __init__(self) -> None:
        self.withholding: dict[str, bool] = {}
        """These parties give clients no output. The value says if each ignores the auditor too."""
        self.withheld = 0
        """A client has asked in vain so often."""
        self.delivered: set[bytes] = set()
        """These are the tasks whose input a party has accepted."""

    def at(self, address: str) -> Middleware:
        @web.middleware
        async def watch(request: web.Request, handler: Handler) -> web.StreamResponse:
            path, sender = request.path, request.headers.get("Bondwork-From", "")
            asks = path in _DELIVERIES and address in self.withholding
            self.withheld += asks
            if asks or (path == messages.AUDIT and self.withholding.get(sender)):
                return web.json_response({"error": "the test withholds this"}, status=409)
            answer = await handler(request)
            body = getattr(answer, "body", None)
            if path == messages.INPUTS and answer.status == 200 and body:
                self.delivered.update(messages.decode_taken(body).accepted)
            return answer

        return watch


class SteeredEscrow(Escrow):
    """This view of the escrow swaps the salt of each of a server's releases, to decide its draw.

    With `drawn`, the release's first task is drawn and no other; without, none is.
    """

    def __init__(
        self,
        escrow: Escrow,
        server: str,
        drawn: bool,
        secrets_of: Callable[[str], list[bytes]],
        abort: Callable[[Exception], None],
    ) -> None:
        super().__init__(escrow.node, escrow.address)
        self._server, self._drawn = server, [0] if drawn else []
        self._secrets_of, self._abort = secrets_of, abort

    def call(self, function: str, *args: Any, value: int = 0) -> Call:
        if function == "release":
            try:
                args = (*args[:-1], self._salt(*args))
            except ValueError as error:
                self._abort(error)
                raise BondworkError(str(error)) from None
        return super().call(function, *args, value=value)

    def _salt(self, client: str, auditor: str, selections: Any, *rest: Any) -> bytes:
        events = (event for _, event in read_events(self, client))
        batches = {t.seal: e for e in events if isinstance(e, Submitted) for t in e.tasks}
        picks = [
            (batches[chosen.leaves[0][1].seal], [index for index, _ in chosen.leaves])
            for chosen in selections
        ]
        release = Offer(picks, *rest).release()
        known = {structs.seal(self.domain, client, s): s for s in self._secrets_of(client)}
        if not all(lot.seal in known for lot in release.lots):
            raise ValueError("a draw can be forced only for a client that `client()` made")
        parties = structs.Parties(client, self._server, auditor)
        secrets = [known[lot.seal] for lot in release.lots]
        return find_salt(self.domain, parties, release, secrets, self._drawn, Random())
