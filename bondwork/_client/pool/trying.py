"""A few of a job's calls are tried for free, which gives its limits or a reason not to buy it."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

from bondwork._base.errors import BondworkError
from bondwork._base.log import warn
from bondwork._client.planning.plan import Group
from bondwork._client.pool.calls import Call
from bondwork._programs.findings import Findings, shown
from bondwork._programs.fuel import Use, pick_samples
from bondwork._programs.outputs import exception_of
from bondwork._programs.prepared import Prepared
from bondwork._python.guest import codec
from bondwork._work.spec import Limits

_FEW = 32


class AllRaised(Exception):
    """Every trial raised. `errors` has each one's exception, by the place of its call."""

    def __init__(self, errors: dict[int, Exception], for_others: Exception) -> None:
        self.errors, self.for_others = errors, for_others


class Trials:
    """Brief trials suit a job that can be metered."""

    def __init__(self, are_brief: bool, is_output_auto: bool) -> None:
        self._how = are_brief, is_output_auto
        self._passed = WeakKeyDictionary[Prepared, tuple[Limits, Use | None]]()

    def group(self, prepared: Prepared, calls: Sequence[Call], inputs: list[bytes]) -> Group:
        prepared.examiner.warns_of_errors = False
        sizes = list(map(len, inputs))
        places = pick_samples(sizes)
        sample = [inputs[place] for place in places]
        tried = {inputs[place]: calls[place] for place in places}
        if prepared in self._passed and len(inputs) < _FEW:
            # Otherwise calls that come a few at a time would all be run here too.
            for data in sample:
                _heed(prepared.examine_next(data), tried)
        else:
            sized = prepared.sized(lambda: sample, *self._how)
            _heed(found := prepared.examine(sample, len(inputs), inputs.__iter__), tried)
            if found.has_only_errors and found.tried == len(sample):
                _raise_all(prepared, dict(zip(places, sample, strict=True)))
            self._passed[prepared] = sized
        limits, use = self._passed[prepared]
        return Group(prepared.code, limits, sizes, inputs.__iter__, use=use)


def _heed(found: Findings, tried: dict[bytes, Call]) -> None:
    def readable(message: str) -> str:
        """The findings show a packed input, where the user should see the call's arguments."""
        for data, call in tried.items():
            if (packed := shown(codec.loads(data))) in message:
                return message.replace(packed, str(call), 1)
        return message

    for caution in found.cautions:
        warn(readable(caution))
    if found.differences:
        raise BondworkError(readable(found.differences[0]))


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
