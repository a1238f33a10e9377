"""Send one JSON-RPC request to one URL, and sort its failures by kind."""

import itertools
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import requests
from eth_utils.conversions import to_hex

from bondwork._base.forks import cached_property
from bondwork._base.network.sessions import session_for, was_unsent, why_unreachable
from bondwork._base.network.urls import checked_url
from bondwork._chain.errors import NodeError, RpcError, Unavailable

_CONNECT_SECONDS, _ANSWER_SECONDS, _RUN_SECONDS = 5, 20, 60
# A local node may answer these only once it has run or mined the transaction.
_RUNNING = ("eth_estimateGas", "eth_sendRawTransaction", "eth_sendTransaction")
_BUSY = re.compile(
    r"rate.?limit|too many requests|compute units|try again later|request (count|limit)", re.I
)
_TOO_WIDE = re.compile(r"block|range|results", re.IGNORECASE)
_SHORTEST_KEY = 8


class Throttled(Unavailable):
    """The provider asks to be asked again."""


class BadGateway(NodeError):
    """What stands before the node got no answer from it, and may get one next time."""


class Dropped(NodeError):
    """The connection closed, as an idle one may just when it is used again."""


class Endpoint:
    def __init__(self, url: str, what: str) -> None:
        self.url = checked_url(url, what)
        # Providers put an API key in the path or the credentials, so messages name the host only.
        self.name = urlsplit(self.url).netloc.rpartition("@")[2]
        self.chain_id: int | None = None
        self.down_until = 0.0
        self._session, self._ids = session_for(self.url), itertools.count()

    def ask(self, method: str, params: list[object]) -> Any:
        try:
            reply = self._post(method, params)
        except requests.HTTPError as error:
            raise self._http_failure(method, error.response) from None
        except requests.ReadTimeout:
            raise NodeError(f"the node at {self.name} did not answer {method} in time") from None
        except (ValueError, TypeError, RecursionError):
            reply = {}
        except OSError as error:
            kind = Unavailable if was_unsent(error) else Dropped
            raise kind(f"cannot reach the node at {self.name}: {why_unreachable(error)}") from None
        if not isinstance(reply, dict) or not reply.keys() & {"result", "error"}:
            raise NodeError(f"{self.name} does not answer like an Ethereum node")
        if reply.get("error"):
            raise self._refusal(method, reply["error"])
        return reply.get("result")

    @cached_property
    def _template(self) -> tuple[requests.PreparedRequest, Mapping[str, Any]]:
        """Preparing a request anew takes about as long as a local node takes to answer it."""
        request = requests.Request("POST", self.url, {"Content-Type": "application/json"})
        settings = self._session.merge_environment_settings(self.url, {}, None, None, None)
        return self._session.prepare_request(request), settings

    def _post(self, method: str, params: list[object]) -> object:
        template, settings = self._template
        call = {"jsonrpc": "2.0", "method": method, "params": params, "id": next(self._ids)}
        request = template.copy()
        request.prepare_body(json.dumps(call, default=to_hex).encode(), None)
        if self._session.cookies:  # A provider may use one to keep us on the same node.
            request.prepare_cookies(self._session.cookies.copy())
        seconds = _RUN_SECONDS if method in _RUNNING else _ANSWER_SECONDS
        response = self._session.send(request, timeout=(_CONNECT_SECONDS, seconds), **settings)
        response.raise_for_status()
        return json.loads(response.content)

    def _refusal(self, method: str, error: Any, node: str = "") -> NodeError:
        detail = error if isinstance(error, dict) else {"message": error}
        refusal = RpcError(method, {**detail, "message": self._quote(detail.get("message"))}, node)
        if _BUSY.search(refusal.reason) and not _TOO_WIDE.search(refusal.reason):
            return Throttled(f"the node at {self.name} is too busy to answer: {refusal.reason}")
        return refusal

    def _http_failure(self, method: str, response: requests.Response | None) -> NodeError:
        status = 500 if response is None else response.status_code
        detail = {} if response is None else _explanation(response.content)
        said = f": {self._quote(detail['message'])}" if detail.get("message") else ""
        if status == 429:
            return Throttled(f"the node at {self.name} is too busy to answer{said}")
        if status == 408 or status >= 500:
            # A gateway that failed cannot say what became of the request: this is no refusal.
            kind = BadGateway if status in (502, 503) else NodeError
            return kind(f"the node at {self.name} failed with HTTP {status}{said}")
        message = f"HTTP status {status}{said}"
        return self._refusal(method, {**detail, "message": message}, self.name)

    def _quote(self, said: object) -> str:
        return without_keys(" ".join(str(said)[:2000].split()), self.url)[:250]


def without_keys(text: str, url: str) -> str:
    """Take whatever could be an API key in `url` out of `text`."""
    parts = urlsplit(url)
    pieces = [*parts.path.split("/"), parts.query, parts.username or ""]
    pieces += [value for _, value in parse_qsl(parts.query)]
    keys = {piece for piece in pieces if len(piece) >= _SHORTEST_KEY} | {parts.password or ""}
    for key in sorted((keys | set(map(unquote, keys))) - {""}, key=len, reverse=True):
        text = text.replace(key, "...")
    return text


def _explanation(body: bytes) -> dict[str, Any]:
    """Find the error in a failed request's body, in JSON-RPC's form. A web page has none."""
    text = body[:100_000].decode(errors="replace").strip()
    with suppress(ValueError, RecursionError):
        if isinstance(found := json.loads(text), dict):
            error = found.get("error") or found
            return error if isinstance(error, dict) else {"message": error}
    return {} if text.startswith("<") else {"message": text}
