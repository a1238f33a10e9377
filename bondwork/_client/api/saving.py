"""This module turns a plan into the works and rows that are saved, reading each input once."""

import os
import secrets
from collections.abc import Iterator
from itertools import groupby, islice

from bondwork._client.planning.plan import Plan
from bondwork._client.store import packed
from bondwork._client.store.attempt_table import NewAttempt
from bondwork._protocol import bundles
from bondwork._protocol.bundles import AnyWork, Bundle
from bondwork._work.blobs import BlobFolder
from bondwork._work.spec import MIB, Work

_PAGE = 128
_PAGE_BYTES = 16 * MIB


def pages(job: str, plan: Plan, files: BlobFolder) -> Iterator[list[tuple[AnyWork, NewAttempt]]]:
    """Pages keep a slow source of inputs from holding the database against the client."""
    page: list[tuple[AnyWork, NewAttempt]] = []
    size = 0
    for work, task in _tasks(job, plan, files):
        page.append((work, task))
        size += len(work.input) if isinstance(work, Work) else len(task.name)
        if len(page) == _PAGE or size > _PAGE_BYTES:
            yield page
            page, size = [], 0
    if page:
        yield page


def secret_sample(plan: Plan) -> set[int]:
    """Choose the plain tasks to challenge. The server must not be able to guess."""
    return set(secrets.SystemRandom().sample(range(plan.tasks - plan.bundles), plan.sample))


def _tasks(job: str, plan: Plan, files: BlobFolder) -> Iterator[tuple[AnyWork, NewAttempt]]:
    sample = secret_sample(plan)
    position = plain = 0
    for _, run in groupby(plan.parts, key=lambda part: id(part.group)):
        parts = list(run)
        group = parts[0].group
        inputs, names = group.read(), map(os.fsencode, group.outputs or ())
        for part in parts:
            items, estimate = part.outline.items, part.estimate.text if part.estimate else None
            for _ in range(part.tasks):
                work: AnyWork
                if items:
                    own = packed.items_of([*islice(inputs, items)], part.outline.sample, files)
                    work = Bundle(group.code, own, group.limits)
                    name, sampled = bundles.pack(islice(names, items)), part.outline.sample
                else:
                    work = Work(group.code, next(inputs), group.limits)
                    name, sampled = next(names, b""), plain in sample
                    plain += 1
                amounts = str(part.budget) if part.budget else None, str(part.most)
                row = job, position, items, sampled, work.digest()
                yield work, NewAttempt(*row, *amounts, name, estimate)
                position += items or 1
