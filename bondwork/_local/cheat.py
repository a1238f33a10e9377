"""This runner skips work, to stand in for a dishonest server's."""

from collections.abc import Sequence
from concurrent.futures import Future, InvalidStateError
from contextlib import suppress
from hashlib import sha256

from bondwork._runners.runner import Runner
from bondwork._work.spec import OK, Code, Limits, Output, Work


class CheatingRunner:
    """It makes up the output of a share `rate` of the tasks, and of the items of bundles.

    `seed` and the work decide which, so an input is treated alike as a task and as an item.
    """

    def __init__(self, honest: Runner, rate: float, seed: int) -> None:
        self._honest, self._rate, self._seed = honest, rate, seed
        self.size = honest.size
        self.skipped: set[bytes] = set()
        """It holds the digests of the works that were not run. An item counts as a work."""

    def submit_items(
        self, program: Code, limits: Limits, inputs: Sequence[bytes]
    ) -> Future[list[bytes]]:
        if not self._rate:
            return self._honest.submit_items(program, limits, inputs)
        fakes = [self._fake(Work(program, data, limits)) for data in inputs]
        future = Future[list[bytes]]()

        def merge(computed: Sequence[bytes]) -> None:
            rest = iter(computed)
            future.set_result([fake.encode() if fake else next(rest) for fake in fakes])

        def pass_on(done: Future[list[bytes]]) -> None:
            with suppress(InvalidStateError):  # It was cancelled meanwhile.
                if done.cancelled():
                    future.cancel()
                elif failure := done.exception():
                    future.set_exception(failure)
                else:
                    merge(done.result())

        if left := [data for data, fake in zip(inputs, fakes, strict=True) if fake is None]:
            honest = self._honest.submit_items(program, limits, left)
            honest.add_done_callback(pass_on)
            future.add_done_callback(lambda _: future.cancelled() and honest.cancel())
        else:
            merge([])
        return future

    def _fake(self, work: Work) -> Output | None:
        digest = work.digest()
        luck = sha256(b"%d " % self._seed + digest).digest()
        if int.from_bytes(luck[:6]) >= self._rate * 2**48:
            return None
        self.skipped.add(digest)
        return Output(OK, b"%d\n" % int.from_bytes(luck[6:14]))
