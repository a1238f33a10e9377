"""This module makes the attempts that take over all or some of an earlier attempt's inputs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from typing import NamedTuple

from bondwork._base.log import warn
from bondwork._client.engine.reveal import EXHAUSTED
from bondwork._client.store import packed
from bondwork._client.store.attempt import Attempt, pack_places
from bondwork._client.store.attempt_table import NewAttempt
from bondwork._client.store.estimate import Estimate
from bondwork._client.store.store import Store
from bondwork._protocol import bundles
from bondwork._protocol.meter import divide_up
from bondwork._work.blobs import DamagedBlob
from bondwork._work.spec import OUT_OF_FUEL


class Unfinished(NamedTuple):
    """These items of a paid attempt are to be placed again."""

    items: list[int]
    estimate: Estimate
    status: str | None
    """They ended with this status at a limit that may rise. With None, the bill left them out."""


def unfinished(store: Store, task: Attempt) -> list[Unfinished]:
    """Find the items that an early end left out, and those that ran out of an automatic limit.

    This also notes in the job whether its program has been seen to end.
    """
    if (estimate := task.estimate) is None:
        return []
    # The task itself ends with an error if its outputs cannot be read.
    try:
        hashes, limit = _hashes(store, task), store.works.limits(task.work).fuel
    except DamagedBlob:
        return []
    found = []
    if task.billed:
        estimate = estimate.after([task.billed])._replace(kind=None)
        if left_out := [item for item in range(task.items) if item not in hashes]:
            found.append(Unfinished(left_out, estimate, None))
    by_status = defaultdict(list)
    for item, digest in hashes.items():
        if digest in EXHAUSTED:
            by_status[EXHAUSTED[digest]].append(item)
    if len(by_status.get(OUT_OF_FUEL, ())) < len(hashes):
        store.jobs.change(task.job, fuel_sufficed=True)
    for status, items in by_status.items():
        if raised := estimate.raised(status, limit):
            parts = _first_apart(store, task, items) if estimate.is_auto else [items]
            found += [Unfinished(own, raised._replace(kind=None), status) for own in parts if own]
    return found


def _hashes(store: Store, task: Attempt) -> dict[int, bytes | None]:
    """Give the hash of the output of each item that has one."""
    if not task.items:
        return {0: task.output}
    metered = packed.outline(store.works, task) if task.meter else None
    bill, outputs = packed.read(store.works.files, task, metered)
    if bill:
        return {line.item: line.hash for line in bill.lines}
    return dict(enumerate(sha256(output).digest() for output in outputs))


def _first_apart(store: Store, task: Attempt, items: list[int]) -> list[list[int]]:
    """A program that has never ended may be endless, so one input alone tries higher limits."""
    job = store.jobs.find(task.job)
    if not job or job.fuel_sufficed or job.first_raised is not None:
        return [items]
    store.jobs.change(job.id, first_raised=task.item_places[items[0]])
    return [items[:1], items[1:]]


def successor(store: Store, task: Attempt, items: Sequence[int]) -> NewAttempt:
    """Make an attempt at these of the task's items, and save its work if that is new.

    It sets no money aside unless its price is the task's: it takes its room when it is placed.
    """
    name, (count, whole) = store.tasks.packed_names(task), (len(items), task.items or 1)
    new = NewAttempt(
        *(task.job, task.position, task.items, task.sample, task.work, task.wished_budget),
        most="0" if task.meter else task.most,
        name=name,
        estimate_text=task.estimate_text,
        place_list=task.place_list,
        ran_out=task.ran_out,
        tries=task.tries,
        avoided=task.avoided,
    )
    if count == whole:
        return new
    places, names = task.item_places, bundles.unpack(name)
    sample = divide_up(task.sample * count, whole)
    return new._replace(
        position=places[items[0]],
        items=count,
        sample=sample,
        work=_part_of(store, task, items, sample),
        wished_budget=task.wished_budget and str(max(int(task.wished_budget) * count // whole, 1)),
        most="0",
        name=name and bundles.pack(names[item] for item in items),
        place_list=pack_places([places[item] for item in items]),
    )


def _part_of(store: Store, task: Attempt, items: Sequence[int], sample: int) -> bytes:
    """If the inputs are damaged, this names a work that is missing, and placing gives it up."""
    try:
        bundle = store.works.work(task.work)
        assert isinstance(bundle, bundles.Bundle)
        inputs = bundles.unpack(store.works.files.read(bundle.items.packed))
    except DamagedBlob as error:
        warn(str(error))
        return b""
    own = packed.items_of([inputs[item] for item in items], sample, store.works.files)
    return store.works.put_work(replace(bundle, items=own))
