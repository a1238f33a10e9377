"""A server and an auditor have these settings."""

from allocator import Parallel
from bondwork._base.amounts import parse_amount
from bondwork._base.limits import MAX_AMOUNT, MAX_ITEMS, MAX_WINDOW
from bondwork._base.policies import POLICY_NAMES
from bondwork._base.values import amount, choice, number, size, whole
from bondwork._config.setting import Section, optional, repeated, setting
from bondwork._runners.opening import MAX_WORKERS
from bondwork._work import spec
from bondwork._work.host import DEFAULT_BOUNDS
from bondwork._work.reference import read_fuel

_WINDOW = whole(1, MAX_WINDOW)
_BYTES = size(0, 2**62)
_GIB = 1024 * spec.MIB
ANY_SERVER = "any"


def _multiple(text: str) -> int | None:
    return None if text.lower() == "none" else whole(1, MAX_AMOUNT)(text)


def _server(text: str) -> str:
    from bondwork._base.addresses import checked_address  # Slow to load, and every command is here.

    return ANY_SERVER if text.lower() == ANY_SERVER else checked_address(text, "the server")


class ServiceSettings(Section):
    host = setting(str, "HOST", "the address to listen on", "127.0.0.1")
    port = optional(whole(0, 65535), "PORT", "the port to listen on; 0 is any free one")
    base_price = optional(parse_amount, "AMOUNT", "the price of a task before its fuel")
    fuel_price = optional(parse_amount, "AMOUNT", "the price of a million units of fuel")
    item_price = optional(
        parse_amount, "AMOUNT", "the price of a bundle's item before its fuel (default: fuel-price)"
    )
    data_price = optional(
        parse_amount, "AMOUNT", "the price of a MiB of a bundle (default: item-price / 1000)"
    )
    max_fuel = setting(read_fuel, "FUEL", "the most fuel for a task, or a time", "20min")
    fuel_rate = setting(
        read_fuel, "FUEL", "the fuel that one worker surely does in a second", "4e9"
    )
    max_memory = setting(size(spec.PAGE, spec.MAX_MEMORY), "SIZE", "the most memory", "1 GiB")
    max_input = setting(size(0, spec.MAX_INPUT), "SIZE", "the largest input", "16 MiB")
    max_output = setting(size(0, spec.MAX_OUTPUT), "SIZE", "the largest output", "16 MiB")
    max_module = setting(size(0, spec.MAX_MODULE), "SIZE", "the largest module", "256 MiB")
    max_shared = setting(_BYTES, "SIZE", "the largest program, with all its files", "2 GiB")
    max_items = setting(whole(0, MAX_ITEMS), "N", "the most items in a bundle", MAX_ITEMS)
    max_bundle = setting(
        _BYTES, "SIZE", "the most that a bundle's inputs and outputs could come to", "16 GiB"
    )
    sender_storage = setting(
        _BYTES, "SIZE", "the most to store for a client's open tasks", "20 GiB"
    )
    max_storage = setting(size(spec.MIB, 2**62), "SIZE", "the most to store in all", "100 GiB")
    log_format = setting(
        choice(("text", "json")), "NAME", "text, or json: an object a line", "text"
    )
    allow_function = repeated(
        str, "NAME", "a Python function to offer, or none (default: the built-in ones)"
    )
    workers = optional(whole(1, MAX_WORKERS), "N", "local worker processes (default: one a core)")
    dask = optional(str, "URL", "run tasks on this Dask scheduler, such as tcp://HOST:8786")
    max_compile_time = setting(
        number(1, 86400),
        "SECONDS",
        "the most processor time to compile a module; one of up to 16 MiB gets a fifth",
        DEFAULT_BOUNDS.seconds,
    )
    max_compile_memory = setting(
        size(_GIB, 1024 * _GIB),
        "SIZE",
        "the most memory to compile a module",
        f"{DEFAULT_BOUNDS.memory // _GIB} GiB",
    )
    compile_cache = setting(
        size(0, 1024 * _GIB),
        "SIZE",
        "the most disk space for compiled modules",
        f"{DEFAULT_BOUNDS.cache // _GIB} GiB",
    )

    allow_auditor = repeated(str, "URL", "an auditor to work with; also ADDRESS@URL")
    policy = setting(choice(POLICY_NAMES), "NAME", ", ".join(POLICY_NAMES), "shared")
    alpha = setting(
        number(0, 1), "SHARE", "parallel: the most locked to start a round", Parallel.alpha
    )
    beta = setting(
        number(1e-9, 1), "SHARE", "parallel: a round's audit costs, at most", Parallel.beta
    )
    deposit = optional(amount, "AMOUNT", "the fund: the most ever to lose (default: the balance)")
    max_stake = setting(
        _multiple, "N", "the largest deposit, in times its dearest audit cost; or none", 100
    )
    client_share = setting(
        number(0.001, 1), "SHARE", "the most that a client locks of what others leave free", 0.5
    )
    max_audit_cost = optional(amount, "AMOUNT", "the dearest audit to back (default: the fund)")
    allow_unmetered = optional(
        choice(("yes", "no")),
        "yes|no",
        "take bundles at a fixed price (default: on local chains, and on escrows of version 1)",
    )
    upload_rate = setting(
        size(1, 2**62), "SIZE", "the bytes a second that surely reach an auditor", "1 MiB"
    )
    min_window = setting(_WINDOW, "SECONDS", "the shortest release or audit window", 600)
    max_window = setting(_WINDOW, "SECONDS", "the longest window to take a task with", 86400)

    allow_server = repeated(
        _server, "ADDRESS", "a server to audit, or any (default: none, but any on a local chain)"
    )
    keep_inputs = setting(
        whole(0, MAX_WINDOW), "SECONDS", "how long to keep an input that has no audit yet", 604800
    )
    keep_outputs = setting(
        whole(0, MAX_WINDOW), "SECONDS", "how long to keep a metered bundle's outputs", 604800
    )
