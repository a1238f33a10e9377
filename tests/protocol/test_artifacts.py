"""The shipped escrows: version 1 is frozen, and the newest only adds to it."""

from hashlib import sha256
from importlib.resources import files

import pytest

from bondwork import BondworkError
from bondwork._protocol.abi import ESCROW, ESCROWS, escrow_creation

RELEASED = "262ae55c0b379366bf9d313edfd365f8455f482ec0fd600a2d3e5870beb2fdba"


def test_version_1_is_byte_for_byte_what_the_releases_shipped():
    shipped = files("bondwork._protocol") / "artifacts/EscrowV1.json"
    assert sha256(shipped.read_bytes()).hexdigest() == RELEASED


def test_the_newest_abi_has_all_of_version_1_and_no_new_event():
    first = ESCROWS[1].abi
    assert [entry for entry in first if entry not in ESCROW.abi] == []
    assert {entry["type"] for entry in ESCROW.abi if entry not in first} == {"function", "error"}


@pytest.mark.parametrize("version", [0, 3, "1", True])
def test_an_unknown_version_cannot_be_deployed(version):
    with pytest.raises(BondworkError, match=f"version must be 1 or 2, not {version!r}"):
        escrow_creation(version=version)
