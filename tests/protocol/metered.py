"""These helpers make metered bundles and their bills, with no program behind them."""

from hashlib import sha256

from bondwork._protocol.bundles import Bundle, Items
from bondwork._protocol.meter import Meter, Prices
from bondwork._protocol.metering.bill import Bill, Line
from bondwork._protocol.outline import Outline
from bondwork._work.blobs import Blob
from bondwork._work.spec import Limits, Output, most_output_bytes

TASK, SALT = b"t" * 32, b"s" * 32
SERVER, AUDITOR = Prices(1000, 7, 30, 50_000), Prices(3000, 21, 90, 150_000)
LIMITS = Limits(fuel=10**8, output=1000)
MOST_OUTPUT = most_output_bytes(LIMITS)


def bundle(count=8, sample=2, server=SERVER, auditor=AUDITOR, **ceilings):
    """Its ceilings hold every item at its limits, unless they are given."""
    fuel = count * LIMITS.fuel
    widest = {"most_fuel": fuel, "most_size": count * MOST_OUTPUT, "most_sample_fuel": fuel}
    meter = Meter(server, auditor, **widest | ceilings)
    items = Items(count, sample, 10, b"r" * 32, Blob(b"p" * 32, 14 * count), meter)
    return Bundle("primes-v1", items, LIMITS)


def work(*arguments, **keywords):
    return Outline.of(bundle(*arguments, **keywords))


def output(index):
    return Output("ok", b"%d" % index).encode()


def line(index, fuel, size=None):
    data = output(index)
    return Line(index, fuel, len(data) if size is None else size, sha256(data).digest())


def bill(outline, fuels):
    """`fuels` maps the index of each listed item to its fuel."""
    return Bill(outline, SALT, [line(*pair) for pair in fuels.items()])


def random_prices(chance):
    return Prices(*(chance.choice((0, 1, 10 ** chance.randint(2, 14))) for _ in range(4)))


def random_fuels(chance, count):
    """The costs are all alike, or a few are far dearer, or they spread over every magnitude."""
    usual = chance.randint(0, LIMITS.fuel // 100)
    draw = chance.choice(
        (
            lambda: usual,
            lambda: usual * (100 if chance.random() < 0.1 else 1),
            lambda: int(LIMITS.fuel ** chance.random()),
        )
    )
    return [draw() for _ in range(count)]
