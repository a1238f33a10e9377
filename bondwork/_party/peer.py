"""Ask a server or an auditor, and trust nothing about its answer."""

import threading
from bisect import bisect
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from itertools import accumulate, islice
from typing import TypeVar

from eth_account.signers.local import LocalAccount

from bondwork._base import clock
from bondwork._base.errors import BondworkError
from bondwork._chain.escrow import Escrow
from bondwork._party.connection import Connection, Contact, Rejected, Unreachable
from bondwork._protocol import bundles, messages
from bondwork._protocol.bundles import AnyWork, Report
from bondwork._protocol.encoding import Malformed, decode, encode
from bondwork._protocol.offers import NewerOffer, Offer
from bondwork._protocol.outline import Outline
from bondwork._work.blobs import Blob, BlobFolder

__all__ = ["Contact", "Peer", "TooLarge"]

Answer = TypeVar("Answer")
_LEAST_BODY = 4096
_MANY_FILES, _LEAST_FILE = 1 << 20, 4096
"""These keep a request short, although the peer waits for its disk after each file."""
_CUT_BODY = 1 << 19
"""A proxy may cut the connection of a body above this, where it should have answered 413."""


class TooLarge(BondworkError):
    """A proxy refuses a body that cannot be made smaller."""


class Peer:
    """Keep one for each party: it learns how large a body gets through. Threads may share it."""

    def __init__(self, role: str, contact: Contact, escrow: Escrow, account: LocalAccount) -> None:
        self.role, self.contact, self._escrow = role, contact, escrow
        self._connection = Connection(role, contact, escrow.domain, account)
        self.name = self._connection.name
        self._most_body = messages.MAX_BODY
        self._staging = threading.Lock()

    def offer(self) -> Offer:
        """Return the peer's offer, once it is seen to be the party meant, on this escrow."""
        body = self._connection.ask(messages.OFFER, None, messages.MAX_SMALL_BODY)
        try:
            offer = Offer.decode(body or b"")
        except Malformed:
            raise BondworkError(f"{self.name} does not answer with an offer") from None
        except NewerOffer as error:
            raise BondworkError(f"{self.name}: {error}") from None
        if offer.role != self.role:
            raise BondworkError(f"{self.name} is no {self.role}, but the {offer.role[:20]}")
        if (offer.chain_id, offer.escrow) != (self._escrow.chain_id, self._escrow.address):
            raise BondworkError(
                f"{self.name} uses the escrow {offer.escrow} on chain {offer.chain_id},"
                f" not {self._escrow.address} on chain {self._escrow.chain_id}"
            )
        if self.contact.address not in (None, offer.address):
            raise BondworkError(f"{self.name} is {offer.address}, not {self.contact.address}")
        return offer

    def follow_clock(self) -> None:
        """From here on, date requests by the clock that the peer's offer shows."""
        if (now := self.offer().time) is not None:
            self._connection.clock_ahead = now - clock.wall()

    def require_access(self) -> None:
        """A proxy may show the offer to anyone, and turn away the requests that follow."""
        try:
            self.states([])
        except BondworkError as error:
            if isinstance(error, Rejected) and error.status in (401, 403, 407):
                raise

    def pack(self, works: Iterable[tuple[bytes, AnyWork]]) -> dict[bytes, AnyWork]:
        """Take as many of `works` as one upload should hold, and no more."""
        packed: dict[bytes, AnyWork] = {}
        programs, size = set(), 0
        for task, work in islice(works, messages.MAX_TASKS):
            packed[task], outline = work, Outline.of(work)
            size += 0 if outline.items else outline.input_size
            if outline.version == 1 and work.program not in programs:
                size += outline.module_size
            programs.add(work.program)
            if size >= min(messages.FULL, self._most_body // 2):
                break
        return packed

    def upload(
        self, works: Mapping[bytes, AnyWork], blobs: BlobFolder | None = None
    ) -> messages.Answers:
        """Send inputs, and whichever of their blobs the peer lacks. It may answer only some.

        Raises `TooLarge` only for one work alone.
        """
        ours = {blob for work in works.values() for blob in bundles.blobs_of(work)}
        answers: messages.Answers = {}
        while works:
            try:
                body = self._post(messages.INPUTS, messages.encode_works(works), len(works) == 1)
            except TooLarge:
                if len(works) == 1:
                    raise
                works = dict(islice(works.items(), len(works) // 2))
                continue
            if body is None:
                break
            taken = messages.decode_taken(body)
            answers |= {task: why for task, why in taken.answers.items() if task in works}
            missing = ours & {name.blob for name in taken.missing}
            if not missing or blobs is None:
                break
            try:
                for blob in self._send_small(missing, blobs):
                    self._send_pieces(blob, partial(blobs.read_piece, blob))
            except _NotWanted:  # As when the other party to an audit was quicker.
                break
            ours -= missing
            works = {task: work for task, work in works.items() if task not in answers}
        return answers

    def download(self, tasks: Sequence[bytes]) -> dict[bytes, bytes]:
        """Return some or all of the outputs, unchecked."""
        found = self._ask(messages.OUTPUTS, _some(tasks), messages.Outputs)
        return _among(tasks, found.outputs if found else {})

    def states(self, tasks: Sequence[bytes]) -> dict[bytes, messages.State] | None:
        """Ask how far it is with some of the tasks. None means that it is too old to say."""
        with suppress(_NoRoute):
            found = self._ask(messages.STATES, _some(tasks), messages.States)
            return _among(tasks, found.states if found else {})
        return None

    def cancel(self, tasks: Sequence[bytes]) -> set[bytes]:
        """Return those that the server says it will refund."""
        with suppress(_NoRoute):
            if found := self._ask(messages.CANCEL, _some(tasks), messages.Tasks):
                return set(found.tasks).intersection(tasks)
        return set()

    def items(self, task: bytes, first: int) -> bytes:
        """Return some packed outputs from position `first` of a bundle's listing on, unchecked."""
        page = self._ask(messages.ITEMS, messages.FromItem(task, first), messages.Page)
        return page.data if page and page.first == first else b""

    def bill(self, task: bytes) -> bytes | None:
        """Return a metered bundle's bill, unchecked, or None until the peer sees the match."""
        found = self._ask(messages.BILL, messages.OneTask(task), messages.Billed)
        return found.bill if found else None

    def audit(self, evidence: messages.Evidence) -> messages.Needs | None:
        """The answer is None from an auditor that does not see the audit as open."""
        return self._ask(messages.AUDIT, evidence, messages.Needs)

    def report(self, task: bytes) -> Report | None:
        found = self._ask(messages.REPORT, messages.OneTask(task), messages.Findings)
        return Report(**asdict(found)) if found else None

    def _ask(self, path: str, message: object, kind: type[Answer]) -> Answer | None:
        body = self._post(path, encode(message), may_stage=True)
        return None if body is None else decode(kind, body, f"the answer of {self.name}")

    def _post(self, path: str, body: bytes, may_stage: bool) -> bytes | None:
        """A body that is too large goes in pieces, unless the caller can make a smaller one."""
        if len(body) <= self._most_body:
            with suppress(TooLarge):
                return self._send(path, body)
        if not may_stage:
            raise TooLarge
        blob = Blob.of(body)
        # A party keeps one staged body for each sender.
        with self._staging:
            try:
                self._send_pieces(blob, lambda start, size: body[start : start + size], staged=True)
            except _NoRoute:
                return self._send(path, body)
            return self._send(path, encode(messages.Staged(messages.BlobName(*blob))))

    def _send_small(self, missing: set[Blob], blobs: BlobFolder) -> list[Blob]:
        """Send small files many at a time, and return those that are left."""
        left = sorted(missing, key=lambda blob: blob.size)
        while True:
            sizes = accumulate(blob.size + _LEAST_FILE for blob in left)
            count = bisect([*sizes], min(_MANY_FILES, self._most_body // 2))
            if count < 2:
                return left
            whole = [blobs.read(blob) if blob.size else b"" for blob in left[:count]]
            piece = messages.Piece(messages.BlobName(*left[0]), 0, b"", whole=whole)
            with suppress(TooLarge):
                body = self._send(messages.PIECES, encode(piece))
                if not body or decode(messages.Received, body, "the answer").whole != count:
                    return left
                left = left[count:]

    def _send_pieces(
        self, blob: Blob, read: Callable[[int, int], bytes], staged: bool = False
    ) -> None:
        """Go on from wherever an earlier try got to."""
        offset, data = 0, b""
        while True:
            piece = messages.Piece(messages.BlobName(*blob), offset, data, staged)
            try:
                body = self._send(messages.PIECES, encode(piece))
            except TooLarge:
                if self._most_body < _LEAST_BODY:
                    raise
            else:
                received = decode(messages.Received, body, "the answer").received if body else -1
                if received < offset + bool(data):
                    kind = BondworkError if body else _NotWanted
                    raise kind(f"{self.name} does not take a file just now")
                if (offset := received) >= blob.size:
                    return
            data = read(offset, min(messages.FULL, self._most_body * 5 // 8))

    def _send(self, path: str, body: bytes) -> bytes | None:
        try:
            return self._connection.ask(path, body, messages.MAX_BODY)
        except Rejected as error:
            if error.status in (404, 405):
                raise _NoRoute(str(error)) from None
            if error.status != 413:
                raise
            self._most_body = min(self._most_body, len(body) * 2 // 3)
            raise TooLarge(f"{self.name} refuses a request of {len(body):,} bytes") from None
        except Unreachable:
            if len(body) > _CUT_BODY:
                self._most_body = min(self._most_body, max(len(body) // 2, _CUT_BODY))
            raise


class _NotWanted(BondworkError):
    """The peer waits for no such file, or no longer."""


class _NoRoute(BondworkError):
    """The peer is of a release that lacks the route."""


def _some(tasks: Sequence[bytes]) -> messages.Tasks:
    return messages.Tasks(list(tasks[: messages.MAX_TASKS]))


def _among(tasks: Sequence[bytes], found: Mapping[bytes, Answer]) -> dict[bytes, Answer]:
    return {task: found[task] for task in tasks if task in found}
