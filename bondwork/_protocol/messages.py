"""The routes, and the bodies of their requests and answers. No I/O."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple, TypeAlias

from pydantic import Field, StrictInt

from bondwork._base.errors import BondworkError
from bondwork._protocol.bundles import MAX_ITEMS, AnyWork, Bundle, Items
from bondwork._protocol.encoding import Count, Data, Hash, Malformed, Words, decode, encode
from bondwork._work import spec
from bondwork._work.blobs import Blob
from bondwork._work.spec import MIB, Code, Limits, Setup, Work

OFFER, INPUTS, OUTPUTS = "/v1/offer", "/v1/inputs", "/v1/outputs"
STATES, CANCEL, PIECES = "/v1/states", "/v1/cancel", "/v1/pieces"
ITEMS, AUDIT, REPORT, BILL = "/v1/items", "/v1/audit", "/v1/report", "/v1/bill"

MAX_BODY = 64 * MIB
MAX_SMALL_BODY = MIB
MAX_TASKS = 1024
FULL = 8 * MIB
"""A body takes no further task or item once it has this much, so the largest one still fits."""

_Few = Field(max_length=MAX_TASKS)
_Position = Annotated[int, Field(strict=True, ge=0, le=MAX_ITEMS)]

BUSY, CANCELLED, DECLINED = "busy", "cancelled", "declined"
"""After `BUSY`, the same task may well be taken once the server has less to do."""
TOO_BUSY, CANCELLED_BY_CLIENT = "it cannot finish the task in time", "its client cancelled it"
_FIRST_WORDS = {BUSY: TOO_BUSY, CANCELLED: CANCELLED_BY_CLIENT}
"""Released parties know these refusals by their first words, which must therefore stay."""


class Refusal(NamedTuple):
    """People read the reason, and programs the code. An unknown code counts as `DECLINED`."""

    reason: str
    code: str = DECLINED

    @classmethod
    def read(cls, reason: str | None, code: str | None = None) -> "Refusal":
        """A released server sends no code, and a database keeps none, so then the words tell."""
        reason = reason or "it gave no reason"
        told = (known for known, words in _FIRST_WORDS.items() if reason.startswith(words))
        return cls(reason, code or next(told, DECLINED))


Answers = dict[bytes, Refusal | None]
"""A task that was accepted has None. One that has no answer is to be offered again."""


@dataclass(frozen=True)
class BlobName:
    hash: Hash
    size: Count

    @property
    def blob(self) -> Blob:
        return Blob(self.hash, self.size)


@dataclass(frozen=True)
class Staged:
    """It stands for a body that was too large for one request, and went to `PIECES` instead."""

    staged: BlobName


@dataclass(frozen=True)
class Piece:
    """It goes to `PIECES`. With no data, it only asks how much of the blob is there."""

    blob: BlobName
    offset: Count
    data: Data
    staged: bool = False
    whole: Annotated[list[Data], _Few] = field(default_factory=list)
    """These small files come first, so that a package does not take a request for each."""


@dataclass(frozen=True)
class Received:
    received: Count
    whole: Count = 0
    """So many of the small files were taken. A released party takes none."""


@dataclass(frozen=True)
class _Task:
    program: Count | str
    """This is a function's name, or an index into `modules`."""
    input: Data
    limits: dict[str, StrictInt]
    version: Literal[1, 2] = 1
    """At 2, the entry of `modules` is an encoded program."""
    bundle: bool = False
    """If set, `input` is the encoded `Items`, with their meter if they have one."""


@dataclass(frozen=True)
class _Inputs:
    modules: Annotated[list[Data], _Few]
    tasks: Annotated[dict[Hash, _Task], _Few]


@dataclass(frozen=True)
class Taken:
    """`INPUTS` answers this. Tasks that need the `missing` blobs are sent again after those."""

    accepted: list[Hash]
    refused: dict[Hash, Words]
    missing: list[BlobName] = field(default_factory=list)
    codes: dict[Hash, Words] = field(default_factory=dict)

    @classmethod
    def of(cls, answers: Answers, missing: Iterable[Blob] = ()) -> "Taken":
        return cls(
            [task for task, refusal in answers.items() if not refusal],
            {task: refusal.reason for task, refusal in answers.items() if refusal},
            [BlobName(*blob) for blob in missing][:MAX_TASKS],
            {task: refusal.code for task, refusal in answers.items() if refusal},
        )

    @property
    def answers(self) -> Answers:
        refused = {t: Refusal.read(reason, self.codes.get(t)) for t, reason in self.refused.items()}
        return {**dict.fromkeys(self.accepted), **refused}


@dataclass(frozen=True)
class Tasks:
    """It goes to `OUTPUTS`, `STATES` and `CANCEL`. The last answers those that it will refund."""

    tasks: Annotated[list[Hash], _Few]


@dataclass(frozen=True)
class Outputs:
    outputs: dict[Hash, Data]


Stage: TypeAlias = Literal["missing", "waiting", "running", "computed", "refused"]


@dataclass(frozen=True)
class State:
    """If a task is `missing`, its input is wanted, perhaps again."""

    stage: Stage
    reason: Words | None = None
    """This says why it is refused, or what it waits for."""
    done: _Position = 0
    """So many of a bundle's items are computed."""
    code: Words | None = None

    @property
    def refusal(self) -> Refusal | None:
        return Refusal.read(self.reason, self.code) if self.stage == "refused" else None


@dataclass(frozen=True)
class States:
    states: dict[Hash, State]


@dataclass(frozen=True)
class FromItem:
    """It goes to `ITEMS`."""

    task: Hash
    first: _Position


@dataclass(frozen=True)
class Page:
    """It has some of the packed outputs from position `first` of a listing on, or none yet."""

    first: _Position
    data: Data


@dataclass(frozen=True)
class ProvenInput:
    index: _Position
    data: Data
    proof: Annotated[list[Hash], Field(max_length=32)]


@dataclass(frozen=True)
class Evidence:
    """It goes to `AUDIT`. With only `task`, it asks what is needed."""

    task: Hash
    has_outputs: bool | None = None
    """Only the client may say this."""
    hashes: Data | None = None
    """The server gives its encoded listing: the bill, or else the hashes of all the outputs."""
    inputs: Annotated[list[ProvenInput], _Few] = field(default_factory=list)
    outputs: Page | None = None


@dataclass(frozen=True)
class Needs:
    """`AUDIT` answers what the auditor lacks. It may need more later, until its verdict."""

    bundle: bool = False
    """The bundle itself and its program's blobs are to go to `INPUTS`."""
    hashes: bool = False
    inputs: Annotated[list[_Position], Field(max_length=MAX_ITEMS)] = field(default_factory=list)
    outputs_from: _Position | None = None


@dataclass(frozen=True)
class OneTask:
    """It goes to `REPORT` and `BILL`."""

    task: Hash


@dataclass(frozen=True)
class Billed:
    """`BILL` answers a client with the encoded bill, once it sees a confirmed match."""

    bill: Data


@dataclass(frozen=True)
class Findings:
    """`REPORT` answers this `bundles.Report` once the verdict is confirmed."""

    task: Words
    sample: Annotated[tuple[_Position, ...], Field(max_length=MAX_ITEMS)]
    fault: Words | None
    wrong: Annotated[tuple[_Position, ...], Field(max_length=MAX_ITEMS)]


@dataclass(frozen=True)
class Failure:
    error: Words


def encode_works(works: Mapping[bytes, AnyWork]) -> bytes:
    places: dict[Code, int] = {}
    tasks = {
        task: _Task(
            w.program if isinstance(w.program, str) else places.setdefault(w.program, len(places)),
            w.items.encode() if isinstance(w, Bundle) else w.input,
            {"fuel": w.limits.fuel, "memory": w.limits.memory, "output": w.limits.output},
            2 if isinstance(w.program, Setup) else 1,
            isinstance(w, Bundle),
        )
        for task, w in works.items()
    }
    modules = [code if isinstance(code, bytes) else spec.encode_program(code) for code in places]
    return encode(_Inputs(modules, tasks))


def decode_works(body: bytes) -> dict[bytes, AnyWork]:
    found = decode(_Inputs, body, "the list of inputs")
    decoded: dict[int, Code] = {}
    works: dict[bytes, AnyWork] = {}
    try:
        for task, entry in found.tasks.items():
            program: Code
            if isinstance(place := entry.program, str):
                program = place
            elif entry.version == 1:
                program = found.modules[place]
            else:
                program = decoded[place] = decoded.get(place) or spec.decode_program(
                    found.modules[place]
                )
            limits = Limits(**entry.limits)
            works[task] = (
                Bundle(program, Items.decode(entry.input), limits)
                if entry.bundle
                else Work(program, entry.input, limits)
            )
    except (IndexError, TypeError):
        raise Malformed("the list of inputs is malformed") from None
    except BondworkError as error:
        raise Malformed(f"the list of inputs is malformed: {error}") from None
    return works


def decode_taken(body: bytes) -> Taken:
    # A reason may hold half of a surrogate pair, which only Python's own parser lets through.
    try:
        text = json.dumps(json.loads(body), ensure_ascii=False)
    except (ValueError, RecursionError):
        text = ""
    escaped = "".join(f"\\\\u{ord(c):04x}" if "\ud800" <= c <= "\udfff" else c for c in text)
    return decode(Taken, escaped.encode(), "the answer to the inputs")
