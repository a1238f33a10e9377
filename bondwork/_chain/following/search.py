"""Decide where and when to look for events that were missed."""

from dataclasses import dataclass

_QUICK_PASSES, _QUICK_REQUESTS = 3, 100
_NARROWEST = 10
_DAY = 86_400


@dataclass
class Search:
    """A search passes over an escrow's history, each from the newest block to the oldest.

    `subject` stands for what is wrong and for the node that is asked. While it stays the same,
    the passes grow rarer, since the node may have lost the events for good.
    """

    subject: str = ""
    passes: int = 0
    block: int | None = None
    """A pass reads this block next."""
    requests: int = 0
    resume_at: float = 0.0

    def next_block(self, subject: str, newest: int, now: float) -> int | None:
        """Return the block to read back from now, or None if it is time to rest."""
        if self.block is None:
            if subject != self.subject:
                self.subject, self.passes = subject, 0
            elif now < self.resume_at:
                return None
            self.block, self.requests = newest, 0
        return min(self.block, newest)

    def widest(self, blocks: int) -> int:
        """Later passes cut the history of so many `blocks` finer: short answers may be whole."""
        return max(blocks >> 3 * min(self.passes, _QUICK_PASSES - 1), _NARROWEST)

    def end_pass(self, now: float, seconds_a_request: float) -> None:
        self.block, self.passes = None, self.passes + 1
        if self.passes < _QUICK_PASSES and self.requests < _QUICK_REQUESTS:
            self.resume_at = now
        else:
            doublings = min(max(self.passes - _QUICK_PASSES, 0), 20)
            self.resume_at = now + min(self.requests * seconds_a_request * 2**doublings, _DAY)

    def has_covered(self, subject: str) -> bool:
        return subject == self.subject and self.passes > 0
