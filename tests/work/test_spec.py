import subprocess
import sys

import pytest

from bondwork._base.errors import BondworkError
from bondwork._work import spec
from bondwork._work.spec import Limits, Output, Work

LIMITS = Limits(fuel=1, memory=65536, output=3)


def test_the_digests_never_change():
    assert Work(b"module", b"input", LIMITS).digest().hex() == (
        "b5d5f4107605608e7ac25174e1d28e8d62cf76a00b6d9f9f309c83807d40bee4"
    )
    assert Work("primes-v1", b"0 100", LIMITS).digest().hex() == (
        "176196f40449ae67284a34be5c38cc3249bf973c93dcefd89a724536fe73e790"
    )
    assert Output("exit-3", b"a\nb").encode() == b"bondwork output 1\nexit-3\na\nb"
    assert Output("ok", b"25\n").digest().hex() == (
        "63290c141eefbe2b50e0e7970fc8d0feeb298327fb9377e455c0fe86708f95a6"
    )


def test_every_part_of_a_work_is_in_its_digest():
    works = [
        Work(b"ab", b"c", LIMITS),
        Work(b"a", b"bc", LIMITS),
        Work(b"c", b"ab", LIMITS),
        Work("ab", b"c", LIMITS),
        Work(b"ab", b"c", Limits(2, 65536, 3)),
        Work(b"ab", b"c", Limits(1, 65537, 3)),
        Work(b"ab", b"c", Limits(1, 65536, 4)),
        Work(b"ab", b"c", Limits(3, 65536, 1)),
    ]
    assert len({work.digest() for work in works}) == len(works)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("fuel", value) for value in (0, spec.MAX_FUEL + 1, 1e9, True, "1")),
        *(("memory", value) for value in (65535, spec.MAX_MEMORY + 1)),
        *(("output", value) for value in (-1, spec.MAX_OUTPUT + 1)),
    ],
)
def test_a_bad_limit_is_refused(name, value):
    with pytest.raises(BondworkError, match=f"the {name} limit"):
        Limits(**{name: value})


def test_a_bad_work_is_refused():
    for program, data, reason in [
        (bytes(spec.MAX_PROGRAM + 1), b"", "the program has"),
        (b"", bytes(spec.MAX_INPUT + 1), "the input has"),
        (b"", "text", "input must be bytes"),
        (bytearray(), b"", "program must be bytes"),
        *((name, b"", "not a function name") for name in ("", "os:system", "a\n", "a" * 65)),
    ]:
        with pytest.raises(BondworkError, match=reason):
            Work(program, data)


@pytest.mark.parametrize(
    "output",
    [Output("ok"), Output("ok", b"\n\0"), Output("exit-4294967295", b"x"), Output("out-of-fuel")],
)
def test_an_output_survives_encoding(output):
    assert Output.decode(output.encode()) == output
    assert len(output.encode()) <= len(output.data) + 64


@pytest.mark.parametrize(
    "blob",
    [b"", b"ok\n", b"bondwork output 2\nok\n"]
    + [
        b"bondwork output 1\n" + rest
        for rest in (b"", b"ok", b"\n", b"fine\n", b"\xff\n", b"exit-0\n", b"exit-03\n", b"trap\nx")
    ],
)
def test_junk_is_no_output(blob):
    with pytest.raises(BondworkError, match="output"):
        Output.decode(blob)


def test_a_party_can_use_a_runner_without_heavy_imports():
    code = "import sys, bondwork._runners.opening, bondwork._sandbox.execute; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"wasmtime", "numpy", "web3", "distributed"} & set(loaded)
