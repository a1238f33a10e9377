"""Accidents for the soak. Each is a context manager: the trouble lasts until it is left."""

import os
import resource
import shutil
import signal
from contextlib import contextmanager, suppress

import psutil

from tests.faults.test_provider import Garbling, Grudging
from tests.support.processes import workers_of
from tests.support.proxy import Proxy
from tests.support.tampering import corrupting, withholding
from tests.support.world import COST, HOUR

ACCIDENTS = []


def accident(function):
    ACCIDENTS.append(contextmanager(function))
    return ACCIDENTS[-1]


def through(proxy, fault):
    proxy.fault = fault
    yield
    proxy.heal()


@accident
def a_party_is_killed(soak):
    role = soak.pick([*soak.daemons, *soak.clients])
    soak.stop(role)
    yield
    soak.start(role)


@accident
def a_daemon_loses_its_state(soak):
    soak.stop(role := soak.pick(soak.daemons))
    shutil.rmtree(soak.world.wallets[role].folder)
    yield
    soak.start(role)


@accident
def a_server_moves(soak):
    world, role = soak.world, soak.pick(soak.servers)
    old, world.http[role] = world.http[role], soak.enter(Proxy())
    world.http[role].target, old.target = old.target, str
    yield
    for client in soak.clients:
        soak.stop(client)
        soak.start(client)


@accident
def a_server_raises_its_price(soak):
    soak.stop(role := soak.pick(soak.servers))
    soak.start(role, base_price=2 * COST)
    yield
    soak.stop(role)
    soak.start(role)


@accident
def a_worker_is_killed(soak):
    with suppress(psutil.Error, ProcessLookupError):
        for worker in workers_of(soak.running[soak.pick(soak.daemons)].pid):
            os.kill(worker.pid, signal.SIGKILL)
    yield


@accident
def a_disk_is_full(soak):
    pid = soak.running[soak.pick(soak.daemons)].pid
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (200_000, -1))
    yield
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (-1, -1))


@accident
def a_wallet_runs_dry(soak):
    address = soak.world.wallets[soak.pick([*soak.daemons, *soak.clients])].address
    soak.world.node.request("anvil_setBalance", address, "0x0")
    yield
    soak.world.node.request("anvil_setBalance", address, hex(10**20))


@accident
def fees_rise(soak):
    soak.world.node.request("anvil_setNextBlockBaseFeePerGas", hex(20 * 10**9))
    yield


@accident
def a_shallow_reorg_comes(soak):
    reorg = soak.world.snapshot()
    soak.world.mine()
    reorg(2)
    yield


@accident
def deadlines_pass_while_parties_are_away(soak):
    # A server that is away from a bundle's audit is rightly slashed, unless its auditor is too.
    away = ["auditor", soak.pick([*soak.servers, *soak.clients])]
    for role in away:
        soak.stop(role)
    soak.world.idle(HOUR + 10)
    yield
    for role in away:
        soak.start(role)


@accident
def outputs_are_corrupt_or_withheld(soak):
    proxy = soak.world.http[soak.pick(soak.servers)]
    yield from through(proxy, soak.pick([corrupting, withholding]))


@accident
def a_proxy_limits_bodies(soak):
    def limited(request):
        return (413, b"") if len(request.body) > 8000 else request.forward()

    yield from through(soak.world.http[soak.pick(soak.daemons)], limited)


@accident
def a_node_misbehaves(soak):
    def is_down(request):
        return None

    def loses_replies(request):
        answer = request.forward()
        return None if request.transaction else answer

    def leaves_events_out(request):
        return request.answer(result=[]) if request.method == "eth_getLogs" else request.forward()

    fault = soak.pick([is_down, loses_replies, leaves_events_out, Grudging(), Garbling(5)])
    yield from through(soak.world.rpc[soak.pick([*soak.daemons, *soak.clients])], fault)


@accident
def a_job_is_cancelled(soak):
    client = soak.pick(soak.clients)
    for job in soak.ask(client, "status").get("jobs", []):
        soak.ask(client, "cancel", job)
    yield
