"""A refusal has a code, and keeps the words that released parties read."""

import json

import pytest

from bondwork._protocol.encoding import decode, encode
from bondwork._protocol.messages import Refusal, State, Taken, decode_taken

TASK = bytes(32)


@pytest.mark.parametrize(
    ("words", "code"),
    [
        ("it cannot finish the task in time, at the pace of the tasks before it", "busy"),
        ("its client cancelled it", "cancelled"),
        ("its price is 100", "declined"),
    ],
)
def test_a_released_servers_words_give_the_code(words, code):
    taken = json.dumps({"accepted": [], "refused": {TASK.hex(): words}}).encode()
    state = json.dumps({"stage": "refused", "reason": words}).encode()
    assert decode_taken(taken).answers == {TASK: Refusal(words, code)}
    assert decode(State, state, "the state").refusal == Refusal(words, code)


def test_a_code_that_is_sent_counts_and_stands_beside_the_words():
    body = encode(Taken.of({TASK: (refusal := Refusal("any words", "busy"))}))
    assert decode_taken(body).answers == {TASK: refusal}
    assert json.loads(body)["refused"] == {TASK.hex(): "any words"}
    assert State("computed", "it waits").refusal is None
