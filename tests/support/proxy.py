"""An HTTP proxy on loopback that injects faults between a party and a real node or peer."""

import http.client
import json
import threading
from contextlib import closing, suppress
from functools import cached_property
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

import rlp

from bondwork._protocol.abi import ESCROW, TOKEN, _topic
from tests.support.launcher import PATIENCE
from tests.support.processes import until

_FUNCTIONS = {
    _topic(entry)[:4]: entry["name"]
    for entry in ESCROW.abi + TOKEN.abi
    if entry["type"] == "function"
}


def function_of(data):
    return _FUNCTIONS.get(data[:4], "deploy") if data else "nothing"


class Transaction(NamedTuple):
    nonce: int
    tip: int
    fee: int
    data: bytes


class Request:
    """A fault answers it with `(status, body)`, or with None to cut the connection."""

    def __init__(self, proxy, verb, path, headers, body):
        self.path, self.headers, self.body = path, headers, body
        self._proxy, self._verb = proxy, verb
        call = json.loads(body) if path == "/" else {}
        self.method, self.params, self._id = call.get("method"), call.get("params"), call.get("id")

    @cached_property
    def transaction(self):
        if self.method != "eth_sendRawTransaction":
            return None
        fields = rlp.decode(bytes.fromhex(self.params[0][4:]))
        return Transaction(*map(int.from_bytes, fields[1:4]), fields[7])

    def forward(self):
        target = urlsplit(self._proxy.target())
        if not target.port:
            return None
        with (
            suppress(OSError, http.client.HTTPException),
            closing(http.client.HTTPConnection(target.hostname, target.port)) as connection,
        ):
            connection.request(self._verb, self.path, self.body, self.headers)
            response = connection.getresponse()
            return response.status, response.read()
        return None

    def result(self):
        """What the real node answers."""
        return json.loads(self.forward()[1])["result"]

    def answer(self, **fields):
        return 200, json.dumps({"jsonrpc": "2.0", "id": self._id, **fields}).encode()

    def refuse(self, message):
        return self.answer(error={"code": -32005, "message": message})


def sending(function):
    return lambda r: r.transaction and function_of(r.transaction.data) == function


def estimating(function):
    def matches(request):
        if request.method != "eth_estimateGas":
            return False
        return function_of(bytes.fromhex(request.params[0]["data"][2:])) == function

    return matches


def asking(path, sender=None):
    return lambda r: r.path == path and sender in (None, r.headers["Bondwork-From"])


class Trap:
    """Holds the first matching request, `after` or before the real target has had it."""

    def __init__(self, matches, after):
        self.matches, self._after = matches, after
        self._sprung, self._open = threading.Event(), threading.Event()
        self._passes = False

    def __call__(self, request):
        answer = None
        if self._after:
            # A peer answers 409 until it has seen the task on the chain.
            answer = until(lambda: (got := request.forward()) and got[0] != 409 and got, PATIENCE)
        self._sprung.set()
        self._open.wait()
        return (answer or request.forward()) if self._passes else None

    def wait(self):
        assert self._sprung.wait(PATIENCE), "the step never came"

    def cut(self):
        self._open.set()

    def let_through(self):
        self._passes = True
        self._open.set()


class Proxy:
    """`fault` answers each request that no trap takes. `target()` is the real URL, if any."""

    def __init__(self, target=str):
        self.target, self.fault, self.requests = target, Request.forward, []
        self._traps, self._armed, self._lock = [], [], threading.Lock()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.target = str
        for trap in self._traps:
            trap.cut()
        self._server.shutdown()
        self._server.server_close()

    def heal(self):
        self.fault = Request.forward

    def trap(self, matches, after=False):
        trap = Trap(matches, after)
        with self._lock:
            self._traps.append(trap)
            self._armed.append(trap)
        return trap

    def sent(self, function=None):
        """The transactions that were offered to the node, repeats included."""
        matches = sending(function) if function else lambda r: r.transaction
        return [request.transaction for request in list(self.requests) if matches(request)]

    def let_turns_pass(self, turns=5):
        """Wait until the party behind this proxy has had ample chance to act."""
        start = len(self.requests)
        until(
            lambda: sum(r.params == ["latest", False] for r in self.requests[start:]) > turns,
            PATIENCE,
        )

    def answer(self, request):
        with self._lock:
            self.requests.append(request)
            trap = next((trap for trap in self._armed if trap.matches(request)), None)
            if trap:
                self._armed.remove(trap)
        return (trap or self.fault)(request)


class _Server(ThreadingHTTPServer):
    request_queue_size = 256


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(ConnectionError):  # The party was killed.
            super().handle()

    def do_POST(self):
        length = int(self.headers.get("Content-Length", 0))
        body, proxy = self.rfile.read(length), self.server.proxy
        request = len(body) == length and Request(
            proxy, self.command, self.path, dict(self.headers), body
        )
        if not (answer := request and proxy.answer(request)):
            self.close_connection = True
            return
        self.send_response(answer[0])
        self.send_header("Content-Length", str(len(answer[1])))
        self.end_headers()
        self.wfile.write(answer[1])

    do_GET = do_POST

    def log_message(self, *_):
        pass
