"""Redraw the paper's four studies, with `shared` beside the paper's policies.

The studies vary α and β, the confirmation time, the budget and the fund. Each becomes one figure,
and studies.json holds every figure's numbers. Needs matplotlib: pip install ".[plot]" in a clone.
"""

import argparse
import json
from functools import partial
from pathlib import Path

from bondwork._base.errors import BondworkError
from bondwork._base.text import printable
from bondwork._base.values import whole
from bondwork._cli.options import add_flag
from bondwork._simulation.report import as_json
from bondwork._simulation.studies import STUDIES, Curve, Study, run_study

EXAMPLE = "bondwork studies --out studies\nbondwork studies --groups 1000 --format svg"


def configure(parser: argparse.ArgumentParser) -> None:
    flag = partial(add_flag, parser)
    out = "where to write study-NAME.png and studies.json, replacing them"
    flag("--out", Path, out, Path("studies"), "DIR")
    groups = "groups of 100 tasks at each point; more are slower and less noisy"
    flag("--groups", whole(2, 10_000), groups, 50)
    flag("--seed", whole(0, 2**64 - 1), "the same seed gives the same figures", 0)
    parser.add_argument(
        "--format",
        choices=("png", "svg", "pdf"),
        default="png",
        help="the figures' file format (default: png)",
    )
    parser.add_argument("--json", action="store_true", help="print studies.json, and nothing else")


def run(args: argparse.Namespace) -> None:
    try:
        from bondwork._simulation.plots import draw
    except ModuleNotFoundError:
        raise BondworkError(
            'plots need matplotlib: run pip install ".[plot]" in your clone of Bondwork'
        ) from None
    try:
        args.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BondworkError(f"cannot make the folder {args.out}: {error.strerror}") from None

    def tell(path: Path) -> None:
        if not args.json:
            print(f"wrote {printable(str(path))}", flush=True)

    studies = {}
    for study in STUDIES:
        curves = run_study(study, args.groups, args.seed)
        figure = args.out / f"study-{study.name}.{args.format}"
        draw(study, curves, args.groups, figure)
        tell(figure)
        studies[study.name] = [point for curve in curves for point in _points(study, curve)]

    text = json.dumps({"version": 1, "groups": args.groups, "seed": args.seed, "studies": studies})
    numbers = args.out / "studies.json"
    numbers.write_text(f"{text}\n", encoding="utf-8")
    tell(numbers)
    if args.json:
        print(text)


def _points(study: Study, curve: Curve) -> list[dict[str, object]]:
    setting: dict[str, object] = {"policy": curve.policy, "clients": curve.clients}
    if curve.alpha is not None:
        setting["alpha"] = curve.alpha
    return [
        {**setting, study.varies: value, **as_json(summary)}
        for value, summary in zip(study.values, curve.summaries, strict=True)
    ]
