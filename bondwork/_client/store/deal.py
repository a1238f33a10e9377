"""The terms of a job are saved with it, since another process may be the one to finish it."""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import NamedTuple

from bondwork._base.forks import cached_property
from bondwork._config.client import WINDOW_SECONDS, OnSlash
from bondwork._party.peer import Contact
from bondwork._protocol.meter import Prices


class Windows(NamedTuple):
    """A window that the user did not give is made longer for work that needs it."""

    release: int = WINDOW_SECONDS
    audit: int = WINDOW_SECONDS
    may_stretch_release: bool = True
    may_stretch_audit: bool = True


@dataclass(frozen=True)
class Deal:
    """No offer shortens a window: a server could shorten one until the client misses it."""

    servers: tuple[Contact, ...]
    auditor: Contact
    release_window: int
    reveal_window: int
    audit_window: int
    max_lot: int
    challenge: float | None
    """This share of tasks is audited beyond the draw. None means every bundle and nothing else."""
    confirmations: int
    on_slash: OnSlash
    ok_exit: tuple[int, ...] = ()
    sampled_share: float = 0.0
    """The job's tolerance has this share of its plain tasks challenged."""
    may_stretch_release: bool = False
    may_stretch_audit: bool = False
    highest_prices: tuple[Prices, ...] = ()
    """No server and no auditor asked more than these two when the job was started."""

    @property
    def windows(self) -> Windows:
        stretches = self.may_stretch_release, self.may_stretch_audit
        return Windows(self.release_window, self.audit_window, *stretches)

    @cached_property
    def addresses(self) -> tuple[str, ...]:
        return tuple(str(server.address) for server in self.servers)

    def server(self, address: str | None) -> Contact:
        return self.servers[self.addresses.index(address)]

    def challenged_share(self, is_bundle: bool) -> float:
        return float(is_bundle) if self.challenge is None else self.challenge

    @cached_property
    def text(self) -> str:
        return json.dumps(asdict(self))


@lru_cache(maxsize=256)
def read_deal(text: str) -> Deal:
    found = json.loads(text)
    found["servers"] = tuple(Contact(*server) for server in found["servers"])
    found["highest_prices"] = tuple(Prices(*own) for own in found.get("highest_prices", ()))
    return Deal(**found | {"auditor": Contact(*found["auditor"]), "ok_exit": (*found["ok_exit"],)})
