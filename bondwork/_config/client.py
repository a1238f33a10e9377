from typing import Literal, TypeAlias, cast, get_args

from bondwork._base.limits import MAX_ITEMS, MAX_TASKS, MAX_WINDOW
from bondwork._base.values import amount, choice, number, whole
from bondwork._config.programs import AUTO
from bondwork._config.setting import Section, Setting, optional, repeated, setting

OnSlash: TypeAlias = Literal["audit", "stop", "ignore"]
BUNDLE_TOLERANCE = 0.05
_WINDOW = whole(1, MAX_WINDOW)
WINDOW_SECONDS = 3600


def _on_slash(text: str) -> OnSlash:
    return cast(OnSlash, choice(get_args(OnSlash))(text))


def _bundle(text: str) -> int | Literal["auto"]:
    return AUTO if text.lower() == AUTO else whole(1, MAX_ITEMS)(text)


class ClientSettings(Section):
    server = repeated(str, "URL", "a server; ADDRESS@URL also checks who answers")
    auditor = optional(str, "URL", "the auditor that you trust; also ADDRESS@URL")
    tolerance = optional(
        number(1e-6, 0.99),
        "SHARE",
        "buy the audits that would show this share of wrong outputs"
        f" (default: none; for bundles, {BUNDLE_TOLERANCE})",
    )
    challenge = optional(
        number(0, 1),
        "SHARE",
        "audit this share of tasks too, at your cost (default: 0; for bundles, 1)",
    )
    on_slash = setting(
        _on_slash,
        "ACTION",
        "once a server is caught: audit all its tasks, stop, or ignore",
        "audit",
    )
    bundle = optional(
        _bundle, "N", "put up to N inputs on the chain as one task; auto also chooses the tolerance"
    )
    max_lot = setting(whole(1, MAX_TASKS), "N", "tasks that may share one deposit and draw", 1)
    budget = optional(amount, "AMOUNT", "each task's budget (default: the least that will do)")
    total_budget = optional(amount, "AMOUNT", "one budget for the job, split to make audits rarest")
    max_spend = optional(amount, "AMOUNT", "never spend more than this, redone tasks included")
    release_window = setting(
        _WINDOW, "SECONDS", "for the server to release; long tasks get more", WINDOW_SECONDS
    )
    reveal_window = setting(_WINDOW, "SECONDS", "for you to reveal after that", WINDOW_SECONDS)
    audit_window = setting(
        _WINDOW, "SECONDS", "for the auditor's verdict; long tasks get more", WINDOW_SECONDS
    )


CLIENT_SETTINGS = tuple(s.name for s in vars(ClientSettings).values() if isinstance(s, Setting))
