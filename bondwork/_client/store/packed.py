"""A bundle has a file of inputs and one of outputs. A metered bundle's bill comes before those."""

import hashlib
from collections.abc import Iterator, Sequence

from bondwork._client.store.attempt import Attempt
from bondwork._protocol import bundles, merkle
from bondwork._protocol.meter import Meter
from bondwork._protocol.metering.bill import Bill
from bondwork._protocol.outline import Outline
from bondwork._store.works import WorkStore
from bondwork._work.blobs import BlobFolder, DamagedBlob


def items_of(inputs: Sequence[bytes], sample: int, files: BlobFolder) -> bundles.Items:
    """Save the inputs of a bundle."""
    root = merkle.Tree(map(merkle.leaf, range(len(inputs)), inputs)).root
    saved = files.put([bundles.pack(inputs)])
    return bundles.Items(len(inputs), sample, max(map(len, inputs)), root, saved)


def outline(works: WorkStore, task: Attempt) -> Outline:
    """Describe the work as it is on the chain. The store has it without its meter."""
    return works.outline(task.work)._replace(meter=Meter.decode(task.meter) if task.meter else None)


def submitted_work(works: WorkStore, task: Attempt) -> bundles.AnyWork:
    work = works.work(task.work)
    if task.meter and isinstance(work, bundles.Bundle):
        return work.with_meter(Meter.decode(task.meter))
    return work


def read(
    files: BlobFolder, task: Attempt, metered: Outline | None
) -> tuple[Bill | None, Iterator[bytes]]:
    """Give the bill and the encoded outputs, or raise `DamagedBlob`."""
    records = _records(files, task)
    next(records)
    return (Bill.decode(metered, next(records)) if metered else None), records


def _records(files: BlobFolder, task: Attempt) -> Iterator[bytes]:
    """Yield an empty record once the file is seen to be sound, and then the file's own."""
    blob = task.packed_outputs
    if path := files.find(blob):
        with path.open("rb") as file:
            if hashlib.file_digest(file, "sha256").digest() == blob.hash:
                yield b""
                file.seek(0)
                yield from bundles.read_items(file.read, blob.size)
                return
    raise DamagedBlob(f"the state is damaged: the data {blob.hash.hex()} fails its hash")
