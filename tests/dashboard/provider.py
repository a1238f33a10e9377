"""A provider in front of the test chain, with an API key in its URL and faults on demand."""

import asyncio
from contextlib import contextmanager

from aiohttp import web

from bondwork._base.network.listen import listening
from bondwork._chain.node import Node

API_KEY = "k3y-0f-the-provider"


class Provider:
    def __init__(self, rpc):
        self.url = ""
        self.refuses = lambda method, params: False
        self.rewrite = lambda method, result: result
        self.hangs = False
        self._node = Node(rpc)

    async def answer(self, request):
        call = await request.json()
        while self.hangs:
            await asyncio.sleep(0.01)
        method, params = call["method"], call["params"]
        if self.refuses(method, params):
            reply = {"error": {"code": -32005, "message": f"no credit left for {self.url}"}}
        else:
            reply = {"result": self.rewrite(method, self._node.request(method, *params))}
        return web.json_response({"jsonrpc": "2.0", "id": call["id"], **reply})


@contextmanager
def provider_for(rpc):
    provider, app = Provider(rpc), web.Application()
    app.router.add_post(f"/{API_KEY}", provider.answer)
    with listening(app) as url:
        provider.url = f"{url}/{API_KEY}"
        yield provider
