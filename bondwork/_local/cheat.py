"""This runner skips work or miscounts it, to stand in for a dishonest server's."""

from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from hashlib import sha256
from typing import Literal, TypeAlias

from bondwork._daemon.computing.computing import Submits
from bondwork._work import chunks
from bondwork._work.chunks import Ran, Request
from bondwork._work.spec import OK, Code, Output, Work

Cheat: TypeAlias = Literal["fake", "pad", "understate"]


class CheatingRunner:
    """It cheats on a share `rate` of the tasks, and of the items of bundles.

    To `fake` is to make up an output, and to bill the fuel of the last item that was run. To `pad`
    is to bill twice the fuel, and to `understate` half of it, so those two show only in a metered
    bundle. `seed` and the work decide where, so an input is treated alike as a task and as an item.
    """

    def __init__(self, honest: Submits, rate: float, seed: int, how: Cheat = "fake") -> None:
        self._honest, self._rate, self._seed, self._how = honest, rate, seed, how
        self._last_fuel = 0
        self.skipped: set[bytes] = set()
        """It holds the digests of the works that it cheated on. An item counts as a work."""

    @property
    def size(self) -> int:
        return self._honest.size

    def submit_chunk(self, program: Code, request: Request) -> Future[Ran]:
        if not self._rate or not request.inputs:
            return self._honest.submit_chunk(program, request)
        lucks = [self._luck(Work(program, data, request.limits)) for data in request.inputs]
        future = Future[Ran]()

        def pass_on(done: Future[Ran]) -> None:
            with suppress(InvalidStateError):  # It was cancelled meanwhile.
                if done.cancelled():
                    future.cancel()
                elif failure := done.exception():
                    future.set_exception(failure)
                else:
                    future.set_result(self._falsified(request, lucks, done.result()))

        pairs = zip(request.inputs, lucks, strict=True)
        if left := [data for data, luck in pairs if luck is None or self._how != "fake"]:
            honest = self._honest.submit_chunk(program, request._replace(inputs=left))
            honest.add_done_callback(pass_on)
            future.add_done_callback(lambda _: future.cancelled() and honest.cancel())
        else:
            future.set_result(self._falsified(request, lucks, Ran([], [])))
        return future

    def _luck(self, work: Work) -> int | None:
        """Return a random number if it cheats on this work."""
        digest = work.digest()
        luck = sha256(b"%d " % self._seed + digest).digest()
        if int.from_bytes(luck[:6]) >= self._rate * 2**48:
            return None
        self.skipped.add(digest)
        return int.from_bytes(luck[6:14])

    def _falsified(self, request: Request, lucks: list[int | None], ran: Ran) -> Ran:
        honest, results = zip(ran.outputs, ran.fuels, strict=True), []
        for luck in lucks:
            if luck is not None and self._how == "fake":
                output, fuel = Output(OK, b"%d\n" % luck).encode(), self._last_fuel
            elif result := next(honest, None):
                output, fuel = result
                self._last_fuel = fuel
                if luck is not None:
                    fuel = 2 * fuel if self._how == "pad" else fuel // 2
            else:
                break
            results.append((output, min(fuel, request.limits.fuel)))
        # The false figures must keep to the allowance too, or the bill would pass its ceilings.
        told = iter(results)
        return chunks.run(
            request._replace(inputs=request.inputs[: len(results)]), lambda *_: next(told)
        )
