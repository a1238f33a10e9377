"""The requests a day of a server and an auditor that have nothing to do, and of the last release's.

They run with their defaults on an Anvil that passes for a public chain: it has Sepolia's id and
makes a block every 12 seconds. Each asks through a provider that counts, and that allows 10 blocks
to a query of logs, as free tiers do. The count of a few minutes is scaled to a day.
"""

import argparse
import asyncio
import os
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from aiohttp import web

from benchmarks._processes import next_line
from bondwork._base.network.listen import listening
from bondwork._base.text import table
from bondwork._chain.node import Node, RpcError
from bondwork._local.faucet import ETHER
from bondwork._local.market import Market
from bondwork._local.node import local_node
from tools import release

_SEPOLIA, _BLOCK_SECONDS, _CAP = 11155111, 12, 10
_DAY = 86_400


@contextmanager
def provider(node: Node, asked: Counter[str]) -> Iterator[str]:
    def reply(method: str, params: list[dict[str, str]]) -> dict[str, object]:
        if method == "eth_getLogs":
            first, last = (int(params[0][end], 16) for end in ("fromBlock", "toBlock"))
            if last - first >= _CAP:
                return {"error": {"code": -32600, "message": f"up to {_CAP} blocks, please"}}
        try:
            return {"result": node.request(method, *params)}
        except RpcError as error:
            return {"error": {"code": -32000, "message": error.reason}}

    async def answer(request: web.Request) -> web.Response:
        call = await request.json()
        asked[call["method"]] += 1
        found = await asyncio.to_thread(reply, call["method"], call["params"])
        return web.json_response({"jsonrpc": "2.0", "id": call["id"], **found})

    application = web.Application()
    application.router.add_post("/", answer)
    with listening(application) as url:
        yield url


@contextmanager
def daemon(market: Market, key: str, asked: Counter[str], old: bool, *words: str) -> Iterator[str]:
    with provider(market.node, asked) as url:
        settings = {
            "BONDWORK_RPC": url,
            "BONDWORK_ESCROW": market.escrow.address,
            "BONDWORK_PRIVATE_KEY": key,
            "BONDWORK_STATE_DIR": str(market.state_dir),
        }
        python = release.PYTHON if old else [sys.executable]
        with subprocess.Popen(
            [*python, "-m", "bondwork", *words, "--port", "0", "--workers", "1"],
            env=(release.LAST.environment() if old else dict(os.environ)) | settings,
            stdout=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                yield next_line(process).split()[-1]
            finally:
                process.terminate()


def main(seconds: int) -> None:
    versions, roles = ("now", "last release"), ("server", "auditor")
    asked = {(version, role): Counter[str]() for version in versions for role in roles}
    flags = ["--chain-id", str(_SEPOLIA)]
    with (
        local_node("anvil", flags=flags) as url,
        Market(url, escrow_version=release.ESCROW_VERSION) as market,
        ExitStack() as stack,
    ):
        keys = {name: market.wallet(ETHER).account.key.hex() for name in asked}
        market.node.request("anvil_mine", hex(20), "0x0")
        market.node.request("evm_setIntervalMining", _BLOCK_SECONDS)
        for version in versions:
            words: tuple[str, ...] = ()
            for role in reversed(roles):
                key, counter, old = keys[version, role], asked[version, role], version != "now"
                at = stack.enter_context(daemon(market, key, counter, old, role, *words))
                words = ("--allow-auditor", at)
        time.sleep(_BLOCK_SECONDS)
        before = {name: counter.copy() for name, counter in asked.items()}
        time.sleep(seconds)
        made = {name: counter - before[name] for name, counter in asked.items()}
    rows = [
        (*name, *(f"{n * _DAY // seconds:,}" for n in (found.total(), found["eth_getLogs"])))
        for name, found in made.items()
    ]
    print(table(("version", "daemon", "requests a day", "of them for logs"), rows, "<<>>"))
    for role in roles:
        ours, theirs = (made[version, role].total() for version in versions)
        ratio = f"{ours / theirs:.2f}" if theirs else "(count for longer to tell)"
        print(f"The {role} makes {ratio} times the release's requests.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=600, help="how long to count")
    main(parser.parse_args().seconds)
