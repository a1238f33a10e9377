"""The dashboard's two routes are internal: only the page that they serve may rely on them."""

import asyncio
import re
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from bondwork._base.network.urls import is_loopback
from bondwork._dashboard.feed import Feed
from bondwork._dashboard.page import render, to_json

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def application(feed: Feed, host: str) -> web.Application:
    """`host` is what the application will listen on."""
    html = render()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if _is_rebound(request, host):
            raise web.HTTPForbidden(text="open this page by the address that the command printed")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def page(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html")

    async def data(request: web.Request) -> web.Response:
        epoch, known = request.query.get("epoch", ""), request.query.get("known", "0")
        if not re.fullmatch("[0-9]{1,15}", known):
            raise web.HTTPBadRequest(text="known must be a count of events")
        text = await asyncio.to_thread(lambda: to_json(feed.update(epoch, int(known))))
        return web.json_response(text=text)

    app = web.Application(middlewares=[guard])
    app.add_routes([web.get("/", page), web.get("/data", data)])
    return app


def _is_rebound(request: web.Request, host: str) -> bool:
    """Say whether it came over loopback under a stranger's name, as it does in DNS rebinding."""
    address = request.get_extra_info("sockname")
    if address and not is_loopback(address[0]):
        return False
    try:
        name = urlsplit(f"//{request.headers.get('Host', '')}").hostname or ""
    except ValueError:
        return True
    return not (is_loopback(name) or name == host.lower())
