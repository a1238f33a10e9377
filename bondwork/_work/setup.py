"""A setup is the program of a version 2 work: a module, and all that it sees but its input."""

import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from types import MappingProxyType
from typing import Any

from bondwork._base.errors import BondworkError
from bondwork._base.forks import cached_property
from bondwork._work import paths
from bondwork._work.blobs import Blob
from bondwork._work.packing import pack, unpack

MAX_MODULE = 256 << 20
MAX_FILE = 1 << 40  # An operator's own limit is far lower.
MAX_SETUP = 1 << 20  # Encoded as a program.
MAX_GIVEN = 50_000  # Files and folders.
MAX_IMAGES = 4
MAX_IMAGE = 256 << 20

_BLOB = struct.Struct(">32sQ")
_WHAT = "the program"


@dataclass(frozen=True, eq=False)
class Setup:
    """`files` maps relative paths, which the module sees under `/`, to their contents.

    None stands for an empty folder. Other folders follow from the paths, and are not listed.
    """

    module: Blob
    args: tuple[str, ...] = ()  # Those after `name`.
    env: Mapping[str, str] = field(default_factory=dict)
    files: Mapping[str, Blob | None] = field(default_factory=dict, repr=False)
    input_as: str | None = None  # The path at which the input is, in place of stdin.
    name: str = "program"  # The first argument.
    images: tuple[Blob, ...] = ()  # The memory starts from these, which makes a work of version 3.

    def __post_init__(self) -> None:
        if isinstance(self.args, str):
            raise BondworkError("the arguments must be a list of texts, not one text")
        object.__setattr__(self, "args", tuple(self.args))
        _check_blob("the module", self.module, MAX_MODULE)
        object.__setattr__(self, "images", tuple(self.images))
        if len(self.images) > MAX_IMAGES:
            raise BondworkError(f"a program may have {MAX_IMAGES} images at most")
        for image in self.images:
            _check_blob("an image", image, MAX_IMAGE)
        for argument in (self.name, *self.args):
            _check_text("an argument", argument)
        for name, value in self.env.items():
            _check_text("the name of a variable", name)
            _check_text(f"the variable {name[:80]!r}", value)
            if not name or "=" in name:
                raise BondworkError(f"{name[:80]!r} cannot be the name of a variable")
        _check_files(self.files, self.input_as)
        for part in ("env", "files"):
            ordered = dict(sorted(getattr(self, part).items()))
            object.__setattr__(self, part, MappingProxyType(ordered))
        if len(self.encoded) >= MAX_SETUP:
            raise BondworkError(
                f"the arguments, variables and names of files take {len(self.encoded):,} bytes, "
                f"and must take under {MAX_SETUP:,}: put many small files in one archive"
            )

    @cached_property
    def encoded(self) -> bytes:
        return pack(
            [
                _BLOB.pack(*self.module),
                _pack_texts((self.name, *self.args)),
                _pack_texts(f"{name}={value}" for name, value in self.env.items()),
                _pack_texts(self.files),
                pack([_BLOB.pack(*blob) if blob else b"" for blob in self.files.values()]),
                (self.input_as or "").encode(),
                *(_BLOB.pack(*image) for image in self.images),
            ]
        )

    @cached_property
    def hash(self) -> bytes:
        return sha256(self.encoded).digest()

    @cached_property
    def blobs(self) -> tuple[Blob, ...]:
        return tuple(dict.fromkeys([self.module, *filter(None, self.files.values()), *self.images]))

    @classmethod
    def decode(cls, data: bytes) -> "Setup":
        if len(data) >= MAX_SETUP:
            raise BondworkError(f"{_WHAT} has more than {MAX_SETUP:,} bytes")
        try:
            parts = unpack(data, _WHAT, 6 + MAX_IMAGES)
            module, arguments, variables, names, blobs, input_as, *images = parts
            name, *args = _unpack_texts(arguments)
            contents = [_unpack_blob(blob) if blob else None for blob in unpack(blobs, _WHAT)]
            setup = cls(
                _unpack_blob(module),
                tuple(args),
                dict(text.split("=", 1) for text in _unpack_texts(variables)),
                dict(zip(_unpack_texts(names), contents, strict=True)),
                input_as.decode() or None,
                name,
                tuple(map(_unpack_blob, images)),
            )
        except (ValueError, struct.error):
            raise BondworkError(f"{_WHAT} is malformed") from None
        if setup.encoded != data:
            raise BondworkError(f"{_WHAT} repeats a name, or has its names out of order")
        return setup

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Setup) and self.hash == other.hash

    def __hash__(self) -> int:
        return hash(self.hash)

    def __reduce__(self) -> tuple[Any, ...]:
        return Setup.decode, (self.encoded,)


def _check_files(files: Mapping[str, Blob | None], input_as: str | None) -> None:
    given = [*files] if input_as is None else [*files, input_as]
    paths.check_paths(given)
    if input_as == paths.SCRATCH or files.get(paths.SCRATCH):
        raise BondworkError(f"a file cannot be called {paths.SCRATCH}, which is the scratch folder")
    for path, blob in files.items():
        if blob is not None:
            _check_blob(f"the file {path!r}", blob, MAX_FILE)
    entries: set[str] = set()
    for path in given:
        while path and path not in entries:
            entries.add(path)
            path = path.rpartition("/")[0]
        if len(entries) > MAX_GIVEN:
            raise BondworkError(f"a task may be given {MAX_GIVEN:,} files and folders at most")


def _check_blob(what: str, blob: Blob, most: int) -> None:
    is_blob = isinstance(blob, Blob) and type(blob.hash) is bytes and type(blob.size) is int
    if not is_blob or len(blob.hash) != 32 or blob.size < 0:
        raise BondworkError(f"{what} must be named by its hash and size")
    if blob.size > most:
        raise BondworkError(f"{what} has {blob.size:,} bytes; the most allowed is {most:,}")


def _check_text(what: str, text: str) -> None:
    if not isinstance(text, str):
        raise BondworkError(f"{what} must be text, not {type(text).__name__}")
    if "\0" in text or text.encode(errors="replace").decode() != text:
        raise BondworkError(f"{what} must be UTF-8 with no NUL character: {text[:80]!r}")


def _pack_texts(texts: Iterable[str]) -> bytes:
    return pack([text.encode() for text in texts])


def _unpack_texts(data: bytes) -> list[str]:
    return [text.decode() for text in unpack(data, _WHAT)]


def _unpack_blob(data: bytes) -> Blob:
    return Blob(*_BLOB.unpack(data))
