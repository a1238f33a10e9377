"""A few of a job's calls are tried for free, which gives its limits or a reason not to buy it."""

from collections.abc import Sequence

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._client.planning.plan import Group
from bondwork._client.pool.calls import Call
from bondwork._programs.findings import Findings, shown
from bondwork._programs.fuel import pick_samples
from bondwork._programs.outputs import exception_of
from bondwork._programs.prepared import Prepared
from bondwork._python.guest import codec

_FEW = 32


class AllRaised(Exception):
    """Every trial raised. `errors` has each one's exception, by the place of its call."""

    def __init__(self, errors: dict[int, Exception], for_others: Exception) -> None:
        self.errors, self.for_others = errors, for_others


def try_out(
    prepared: Prepared, calls: Sequence[Call], inputs: list[bytes], is_known: bool
) -> Group:
    """`is_known` says that the program has passed its trials in an earlier job."""
    prepared.examiner.warns_of_errors = False
    sizes = list(map(len, inputs))
    places = pick_samples(sizes)
    sample = [inputs[place] for place in places]
    if is_known and len(inputs) < _FEW:
        # Otherwise calls that come a few at a time would all be run here too.
        for place, data in zip(places, sample, strict=True):
            limits = prepared.limits_for_next(data)
            _heed(prepared.examine_next(data), {data: calls[place]})
    else:
        limits = prepared.limits(lambda: sample)
        found = prepared.examine(sample, len(inputs), inputs.__iter__)
        _heed(found, {inputs[place]: calls[place] for place in places})
        if found.has_only_errors and found.tried == len(sample):
            _raise_all(prepared, {place: inputs[place] for place in places})
    return Group(prepared.code, limits, sizes, inputs.__iter__, usual_fuel=prepared.usual_fuel)


def _heed(found: Findings, tried: dict[bytes, Call]) -> None:
    for caution in found.cautions:
        warn(caution)
    for difference in found.differences:
        for data, call in tried.items():
            if (packed := shown(codec.loads(data))) in difference:
                difference = difference.replace(packed, str(call), 1)
        raise BondworkError(difference)


def _raise_all(prepared: Prepared, tried: dict[int, bytes]) -> None:
    outputs = {place: prepared.trial(data).output for place, data in tried.items()}

    def raised(place: int) -> Exception:
        error = exception_of(outputs[place].status, outputs[place].data, (), prepared.expected)
        assert error is not None
        return error

    for_others = raised(0)
    note = f"This call was not run: {prepared.title} raised in every trial, so nothing was bought."
    vars(for_others)["__notes__"] = [note]
    raise AllRaised({place: raised(place) for place in tried}, for_others)
