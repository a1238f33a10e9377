"""A runner that skips work, to stand in for a dishonest server's."""

from concurrent.futures import Future
from hashlib import sha256

from bondwork._work.runners import Runner
from bondwork._work.spec import OK, Output, Work


class CheatingRunner:
    """Makes up the output of a share `rate` of the tasks. `seed` and the task decide which."""

    def __init__(self, honest: Runner, rate: float, seed: int) -> None:
        self._honest, self._rate, self._seed = honest, rate, seed
        self.skipped: set[bytes] = set()
        """The digests of the works that it did not run."""

    def submit(self, work: Work) -> Future[Output]:
        luck = sha256(b"%d " % self._seed + work.digest()).digest()
        if int.from_bytes(luck[:6]) >= self._rate * 2**48:
            return self._honest.submit(work)
        self.skipped.add(work.digest())
        future = Future[Output]()
        future.set_result(Output(OK, b"%d\n" % int.from_bytes(luck[6:14])))
        return future
