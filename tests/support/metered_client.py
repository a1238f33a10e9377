"""A test takes a client's steps for one metered bundle by hand, against real daemons."""

import os
from functools import partial

from bondwork._party.peer import Contact, Peer
from bondwork._protocol import bundles, structs
from bondwork._protocol.events import AuditOpened
from bondwork._protocol.meter import Meter, Prices
from bondwork._protocol.metering.bill import checked
from bondwork._protocol.metering.ceilings import amounts
from bondwork._protocol.outline import Outline
from bondwork._work.spec import most_output_bytes
from tests.support.processes import until
from tests.support.threaded_parties import COST, FEE, HOUR, Sent

SERVER, AUDITOR = Prices(COST, 10**3, 10), Prices(FEE, 10**3, 10)


def metered(bundle, server=SERVER, auditor=AUDITOR, **ceilings):
    """Its ceilings hold every item at its limits, unless they are given."""
    work = bundle.work
    fuel, size = (work.items.count * n for n in (work.limits.fuel, most_output_bytes(work.limits)))
    widest = {"most_fuel": fuel, "most_size": size, "most_sample_fuel": fuel}
    return work.with_meter(Meter(server, auditor, **widest | ceilings))


def submit_metered(parties, work, task=None, release_window=HOUR, **terms):
    """`parties` is a `ThreadedParties` or a `World`. `task` replaces fields of the right one."""
    escrow = parties.escrow
    right = structs.Task(work.digest(), os.urandom(32), *amounts(Outline.of(work)))
    tasks, now = [right._replace(**task or {})], escrow.node.block("pending").timestamp
    terms = structs.Terms(now + release_window, HOUR, HOUR, structs.METERED)._replace(**terms)
    named = structs.Parties(*(parties.wallets[role].address for role in structs.Parties._fields))
    parties.wallets["client"].transact(escrow.call("submitMetered", *named[1:], terms, tasks))
    batch = structs.batch_id(escrow.domain, named, terms, tasks)
    return Sent(structs.task_id(batch, 0), b"", work, (terms, tasks, 0), "client")


def audit_of(parties, sent):
    return next((e.audit for e in parties.events(AuditOpened) if e.audit.task == sent.id), None)


def peer_in(world, role):
    contact = Contact(world.http[role].url, world.address[role])
    return Peer(role, contact, world.escrow, world.wallets["client"].account)


def fetch(parties, peer, sent):
    """Return the bill and each listed item's output, once both are checked against the chain."""
    audit, data = audit_of(parties, sent), until(lambda: peer.bill(sent.id))
    money = audit.wage, audit.audit_cost
    bill, outputs = checked(Outline.of(sent.work), data, sent.id, audit.commitment, *money), []
    while len(outputs) < len(bill.lines):
        outputs += bill.read_page(len(outputs), until(partial(peer.items, sent.id, len(outputs))))
    return bill, dict(zip(bill.indices, outputs, strict=True))


def can_fetch_nothing(peer, sent):
    page = bundles.unpack(peer.items(sent.id, 0))
    return not page and peer.bill(sent.id) is None and not peer.download([sent.id])
