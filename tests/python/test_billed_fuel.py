"""Nothing that Python can see depends on its fuel limit, or on the items that ran before it."""

from bondwork._sandbox.execute import run_chunk
from bondwork._work.chunks import Request
from bondwork._work.host import Host
from bondwork._work.spec import Limits, Output
from tests.python.running import blobs, prepared


def wander(steps):
    import random
    import time

    walk = [random.random() for _ in range(100 // steps)]
    return walk, time.time(), time.process_time(), id(object()), hash("a")


def test_an_auditor_confirms_a_python_item_at_exactly_its_fuel():
    ready, limits = prepared(wander), Limits(fuel=10**12, memory=2**29)
    inputs = [ready.encode(steps) for steps in (1, 0, 7, 1)]

    def run(*arguments, **more):
        return run_chunk(ready.code, Request(limits, *arguments, **more), Host(blobs()))

    outputs, fuels = run(inputs)
    assert Output.decode(outputs[0]).status == "ok" and len(set(fuels)) == 3
    assert run(inputs[::-1], declared=fuels[::-1]) == (outputs[::-1], fuels[::-1])
    assert run(inputs, declared=[fuel - 1 for fuel in fuels]).fuels == [limits.fuel] * 4
