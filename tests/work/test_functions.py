import json
import random

import numpy as np
import pytest

from bondwork._base.errors import BondworkError
from bondwork._sandbox.execute import execute, measure_fuel
from bondwork._work import builtin
from bondwork._work.functions import BUILTIN, installed
from bondwork._work.spec import HostFailure, Limits, Output, Work

MATRICES = b'{"a": [[1, 2], [3, 4]], "b": [[5], [-6]]}'


def output(name, data, **limits):
    return execute(Work(name, data, Limits(**limits)))


def test_the_built_in_functions_are_entry_points():
    assert installed() >= BUILTIN


@pytest.mark.parametrize(
    ("name", "data", "result", "fuel"),
    [
        ("primes-v1", b"0 1000000", b"78498\n", 20_300_000),
        ("matmul-v1", MATRICES, b"[[-7],[-9]]\n", 110_600),
        ("wordfreq-v1", b"b A, a; don't", b"2 a\n1 b\n1 don't\n", 103_900),
    ],
)
def test_outputs_and_fuel_never_change(name, data, result, fuel):
    assert measure_fuel(Work(name, data, Limits(fuel=1))) == fuel
    assert output(name, data, fuel=fuel, output=len(result)) == Output("ok", result)
    assert output(name, data, fuel=fuel - 1) == Output("out-of-fuel")
    assert output(name, data, output=len(result) - 1) == Output("output-too-large")
    for encoding in "utf-8-sig", "utf-16", "utf-32":
        assert output(name, (data.decode() + "\r\n").encode(encoding)).data == result


def test_primes_agrees_with_trial_division(monkeypatch):
    monkeypatch.setattr(builtin, "_SEGMENT", 17)
    primes = [n for n in range(2, 400) if all(n % d for d in range(2, n))]
    for low in [*range(12), 120, 121]:
        for high in [*range(low, low + 30), 361, 362]:
            expected = sum(low <= prime < high for prime in primes)
            assert int(output("primes-v1", b"%d %d" % (low, high)).data) == expected


def test_primes_at_its_greatest_bound():
    # The greatest prime below 10^12 is 10^12 - 11.
    assert output("primes-v1", b"999999999989 1000000000000").data == b"1\n"
    assert output("primes-v1", b"0 1000000000000") == Output("out-of-fuel")


def test_matmul_is_exact_beyond_64_bits():
    draw = random.Random(1)
    a, b = (
        [[draw.randrange(1 - 10**18, 10**18) for _ in range(columns)] for _ in range(rows)]
        for rows, columns in ((3, 5), (5, 4))
    )
    product = output("matmul-v1", json.dumps({"b": b, "a": a}, indent=2).encode()).data
    assert json.loads(product) == (np.array(a, object) @ np.array(b, object)).tolist()


def test_wordfreq_takes_any_bytes_and_lowers_only_ascii():
    text = "“Élan”—élan It’s 'it's'".encode() + b" caf\xe9 \xff"
    assert output("wordfreq-v1", text).data == (
        b"2 it's\n1 caf\xe9\n" + "1 Élan\n1 élan\n".encode() + b"1 \xff\n"
    )
    assert output("wordfreq-v1", b"") == Output("ok")
    assert output("wordfreq-v1", b"\xff\xfe\0").status == "ok"


BAD = {
    "primes-v1": [b"", b"5", b"9 3", b"-1 5", b"1_0 20", "١ ٩".encode(), b"0 " + b"9" * 5000],  # noqa: RUF001
    "matmul-v1": [
        b"[" * 100_000,
        MATRICES + b" " * 2**22,
        MATRICES.replace(b'"b"', b'"a"'),
        *(MATRICES.replace(b"5", bad) for bad in (b"5.0", b"05", b"true", b"5,5", b"9" * 5000)),
        b'{"a": [[1, 2]], "b": [[1]]}',
        b'{"a": [], "b": []}',
        b'{"a": [1], "b": 1}',
        b'{"a": [[[1]]], "b": [[1]]}',
        b'{"a": ' + b"[" * 100_000 + b"}",
        json.dumps({"a": [[1]] * 2000, "b": [[1] * 2000]}).encode(),
    ],
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_a_result(name):
    assert [output(name, data) for data in BAD[name]] == [Output("bad-input")] * len(BAD[name])
    with pytest.raises(BondworkError, match=f"bad-input: {name} takes"):
        measure_fuel(Work(name, b""))


def test_an_operators_function(operator_functions):
    assert "upper-v1" in installed()
    assert output("upper-v1", b"abc") == Output("ok", b"ABC")
    assert output("upper-v1", b"\xff") == Output("bad-input")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("os.system", "not installed"),
        ("unloadable-v1", "ModuleNotFoundError"),
        ("broken-v1", "ValueError"),
        ("exits-v1", "SystemExit"),
        ("text-v1", "not bytes"),
        ("fractional-v1", "whole number"),
        ("wordfreq-v1", "several packages"),
    ],
)
def test_a_faulty_function_gives_no_result(operator_functions, name, reason):
    with pytest.raises(HostFailure, match=reason):
        output(name, b"")
