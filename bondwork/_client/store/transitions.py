"""This table lists every change that an attempt may go through. It does no I/O."""

from bondwork._client.store.attempt import FINISHED, ON_CHAIN, UNREFUSED, State

DRAFT_FIELDS = "server batch id secret revealed_for output packed error report meter timing_text"
"""These are cleared when a batch is dissolved."""
_OUTPUT = "output packed packed_size failed"
_BID = "cost audit_cost budget most work estimate_text meter timing_text"
_ENDING = "receipt commitment verdict owed_until report timing_text"
_SAME = None

_TABLE = (
    # From these states, to one of these, setting these fields at most.
    ([State.WAITING], [State.DRAFTED], f"server batch id secret {_BID}"),
    ([State.WAITING], [State.FAILED, State.CANCELLED, State.REPLACED], "error"),
    ([State.DRAFTED], [State.WAITING], DRAFT_FIELDS),
    ([State.DRAFTED, State.DELIVERED], [State.SUBMITTED], ""),
    ([State.SUBMITTED], [State.DELIVERED], ""),
    (UNREFUSED, [State.REFUSED], "error report"),
    (ON_CHAIN, [State.DRAFTED], ""),
    (ON_CHAIN, [_SAME], f"most {_OUTPUT}"),
    ([State.DRAFTED, *ON_CHAIN], [State.OWED], _ENDING),
    ([State.OWED], [_SAME], f"report error billed_text {_OUTPUT}"),
    # Later attempts take over the items that a bill leaves out, or that ran out of a limit.
    ([State.OWED], [_SAME], "position place_list passed_on failed"),
    ([State.OWED], [State.HELD, *FINISHED, State.REPLACED], "error"),
    ([State.OWED, State.HELD, State.DONE], [_SAME], "doubtful error"),
    ([State.HELD], [State.DONE, State.REPLACED], "error"),
    ([State.DONE], [State.HELD, State.REPLACED], "error"),
    ([State.REPLACED], FINISHED, "error"),
    # A deep reorg can open a task again in any state, and it must then be revealed.
    (set(State) - {State.WAITING}, [_SAME], "revealed_for"),
)

TRANSITIONS: dict[tuple[State, State], set[str]] = {}
"""This gives the fields that may be set on the way from one state to another, or to the same."""
for _sources, _targets, _fields in _TABLE:
    for _source in _sources:
        for _target in _targets:
            TRANSITIONS.setdefault((_source, _target or _source), set()).update(_fields.split())


class IllegalChange(RuntimeError):
    """The client has a bug. It stops before it saves anything that might lose money."""
