"""Runs programs in the real sandbox, with no chain."""

from pathlib import Path

import pytest

from bondwork import BondworkError
from bondwork._config.settings import Settings
from bondwork._programs.outputs import value_of
from bondwork._programs.prepare import prepare
from bondwork._python.guest.codec import Names
from bondwork._work.blobs import BlobFolder


def blobs():
    return BlobFolder(Path(".blobs").absolute())


def prepared(program, **settings):
    return prepare(program, Settings.only(**settings), blobs())


def with_input(program, value, **settings):
    """Return the program with all that the input needs, and the input."""
    ready, held = prepared(program, **settings), Names()
    data = ready.encode(value, held)
    if not ready.has_all(held):
        ready = prepare(program, Settings.only(**settings), blobs(), held)
    return ready, data


def output(program, value=b"", **settings):
    ready, data = with_input(program, value, **settings)
    return ready.trial(data).output


def call(program, value=b"", **settings):
    ready, data = with_input(program, value, **settings)
    ended = ready.trial(data).output
    return value_of(ended.status, ended.data, expected=ready.expected)


def refusal(program, **settings):
    with pytest.raises(BondworkError) as refused:
        prepared(program, **settings)
    return str(refused.value)


def sent(program, **settings):
    """All that a server would get, but for the runtime."""
    code = prepared(program, **settings).code
    return code.encoded + b"".join(map(blobs().read, code.blobs[1:]))
