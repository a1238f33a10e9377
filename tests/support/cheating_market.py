"""A client, an auditor and servers that may cheat, in this process, at the daemons' defaults."""

from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from functools import partial

import bondwork
from bondwork._auditor.auditor import open_auditor
from bondwork._chain.following.follower import read_events
from bondwork._config.settings import Settings
from bondwork._local.cheat import CheatingRunner
from bondwork._local.faucet import ETHER
from bondwork._local.hosted import Hosted
from bondwork._local.market import Market
from bondwork._protocol.events import Submitted
from bondwork._sandbox.execute import execute, run_chunk
from bondwork._server.server import open_server
from bondwork._work.blobs import BlobFolder
from bondwork._work.host import Host
from bondwork._work.spec import Work

BALANCE = 100 * ETHER


def is_right(text, output):
    return execute(Work("primes-v1", text.encode())).data == output


class Gate:
    """A runner that starts tasks, but finishes none until its `with` block has ended."""

    size = 1

    def __init__(self):
        self._opened, self.started = Future(), False

    def submit_chunk(self, program, request):
        future, self.started = Future(), True
        run = partial(run_chunk, program, request, Host(BlobFolder.of_user()))
        self._opened.add_done_callback(
            lambda _: future.set_running_or_notify_cancel() and future.set_result(run())
        )
        return future

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._opened.set_result(None)


@contextmanager
def new_stage(url, **options):
    with Market(url, **options) as market, ExitStack() as stack:
        yield CheatingMarket(market, stack)


class CheatingMarket:
    def __init__(self, market, stack):
        self._market, self._stack, self._client = market, stack, market.wallet(BALANCE)
        auditor = self._host(open_auditor(Settings.only(workers=1), market.wallet(), market.escrow))
        self.settings = {
            "rpc": market.node.url,
            "escrow": market.escrow.address,
            "private_key": self._client.account.key.hex(),
            "state_dir": market.state_dir,
            "auditor": auditor.url,
        }

    def server(self, cheat=0, runner=None, **settings):
        own = Settings.only(**{"allow_auditor": self.settings["auditor"], "workers": 1} | settings)
        wallet, escrow = self._market.wallet(10 * ETHER), self._market.escrow
        return self._host(
            open_server(
                own, wallet, escrow, wrap=lambda real: CheatingRunner(runner or real, cheat, 0)
            )
        )

    def executor(self, *servers, **settings):
        return bondwork.Executor([server.url for server in servers], **self.settings | settings)

    def client_gain(self):
        return self._market.escrow.balance(self._client.address) - BALANCE

    def budgets(self):
        batches = (e for _, e in read_events(self._market.escrow) if isinstance(e, Submitted))
        return [task.budget for batch in batches for task in batch.tasks]

    def _host(self, opening):
        hosted = Hosted(self._stack.enter_context(opening), self._market.report, ())
        self._stack.callback(hosted.stop)
        return hosted.contact
