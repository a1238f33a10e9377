from bondwork._base.amounts import format_amount
from bondwork._base.values import amount, number, whole
from bondwork._chain.pace import LOCAL_PACE, Pace
from bondwork._config.setting import Section, optional, path, repeated, setting, switch

DEFAULT_PORT = 8545


def _by_chain(name: str) -> str:
    return f"(default: {getattr(Pace(), name):g}; local: {getattr(LOCAL_PACE, name):g})"


class ChainSettings(Section):
    rpc = setting(str, "URL", "the node", f"http://127.0.0.1:{DEFAULT_PORT}")
    fallback_rpc = repeated(str, "URL", "a node of the same chain, for when the first one fails")
    escrow = optional(str, "ADDRESS", "the escrow (default: this chain's last in deployments.json)")
    trust_escrow = switch("use an escrow even if its code is not the one that Bondwork ships")
    keystore = optional(path, "FILE", "an encrypted key (or set BONDWORK_PRIVATE_KEY)")
    password_file = optional(path, "FILE", "its password (or set BONDWORK_PASSWORD, or type it)")
    state_dir = optional(path, "DIR", "where state is kept (default: ~/.local/state/bondwork)")
    confirmations = optional(
        whole(0, 100),
        "BLOCKS",
        f"blocks on top of an event before it counts {_by_chain('confirmations')}",
    )
    poll = optional(number(0.01, 600), "SECONDS", f"between looks at the chain {_by_chain('poll')}")
    replace_after = optional(
        number(0.1, 86400),
        "SECONDS",
        f"before a waiting transaction's fee rises {_by_chain('replace_after')}",
    )
    max_fee = setting(
        amount,
        "AMOUNT",
        "the most to pay for a unit of gas",
        f"{format_amount(Pace.max_fee, 9)} gwei",
    )
