"""`mcsim cycles`."""

from __future__ import annotations

import argparse
import json
from typing import Any

import numpy as np

from mcsim.cli.output import warn
from mcsim.cli.report_option import add_report_option, check_report, then_report
from mcsim.cli.table_options import add_table_options, table_options
from mcsim.errors import ModelError, collected_warnings, positive, whole
from mcsim.files.reading import with_origin
from mcsim.files.table import read_record
from mcsim.models.fatigue.counting import RESIDUE_RULES, Cycles, rainflow
from mcsim.results.findings import plain
from mcsim.statistics.spacing import described_breaks
from mcsim.terminal import aligned, printable

_BAR = 30
_MOST_BINS = 10_000
_CURVE_OPTIONS = ("k", "knees", "cutoff", "standard", "category")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", help="a data file")
    add("--residue", choices=RESIDUE_RULES, default="half", help="count it as half cycles (default), or as repeated")
    add("--scale", type=float, default=1.0, metavar="F", help="multiply the column by this, to turn it into stress")
    add("--bins", type=int, default=10, metavar="N", help="the number of bins in the histogram (default: 10)")
    add("--json", action="store_true", help="print the result as JSON, with every cycle")
    add_report_option(parser)
    add = parser.add_argument_group("damage").add_argument
    add("--m", type=float, action="append", help="the slope of N = k S^-m (default: 3); repeat it for more slopes")
    add("--equivalent-cycles", type=float, metavar="N", help="cycles of the equivalent load (default: those counted)")
    add("--k", type=float, help="the constant of that curve, with S the range")
    add("--knee", type=float, action="append", dest="knees", metavar="N", help="the cycles at which two slopes meet")
    add("--cutoff", type=float, metavar="S", help="the range below which cycles do no damage")
    add("--standard", metavar="NAME", help="'EN 1993-1-9' or DNV-RP-C203, in MPa")
    add("--class", "--category", dest="category", metavar="NAME", help="the standard's detail, such as 71 or D")
    add("--goodman", type=float, metavar="SU", help="correct the damage for mean stress, with this ultimate strength")
    add("--gerber", type=float, metavar="SU", help="the same by Gerber's parabola")
    add_table_options(parser)


def run(args: argparse.Namespace) -> int:
    curve = _curve(args)
    if whole("--bins", args.bins) > _MOST_BINS:
        raise ModelError(f"--bins may be at most {_MOST_BINS:,}")
    positive("the size of --scale", abs(args.scale))
    check_report(args)
    with collected_warnings() as notes:
        record = read_record(args.file, **table_options(args))
    signal = record.values if args.scale == 1 else args.scale * record.values
    cycles = rainflow(with_origin(signal, [record.reading]), args.residue)
    result = {"column": record.name, "points": len(record.values), "scale": args.scale, **_figures(cycles, args)}
    result["damage"] = None if curve is None else cycles.damage(curve, goodman=args.goodman, gerber=args.gerber)
    result["warnings"] = notes
    if breaks := described_breaks(record.times):
        result["warnings"].append(f"{breaks}. The parts were joined, so the count covers only the time recorded")
    result["data_read"] = [each.to_dict() for each in cycles.data_read]
    rule = {"curve": curve, "goodman": args.goodman, "gerber": args.gerber}
    with then_report(args, cycles, data_file=args.file, column=record.name, warnings=result["warnings"], **rule):
        if args.json:
            every = {"ranges": cycles.ranges.tolist(), "means": cycles.means.tolist(), "counts": cycles.counts.tolist()}
            print(json.dumps(plain(result) | every, allow_nan=False))
        else:
            print("\n".join(map(printable, [*map(str, cycles.data_read), "", *_report(result)])))
        warn(result["warnings"])
    return 0


def _curve(args: argparse.Namespace) -> Any:
    given = {name: getattr(args, name) for name in _CURVE_OPTIONS if getattr(args, name) is not None}
    if not given:
        if args.goodman is not None or args.gerber is not None:
            raise ModelError("a mean-stress correction needs a curve: give --k, or --standard and --class")
        return None
    from mcsim.models.fatigue.curves import SNCurve

    # Beside a standard's curve, --m serves the equivalent load alone.
    return SNCurve(None if given.keys() & {"standard", "category"} else args.m or 3.0, **given)


def _figures(cycles: Cycles, args: argparse.Namespace) -> dict[str, Any]:
    number, largest = cycles.counts.sum(), cycles.ranges.max(initial=0.0)
    counts, edges = np.histogram(cycles.ranges, args.bins, (0.0, largest or 1.0), weights=cycles.counts)
    reference = number if args.equivalent_cycles is None else args.equivalent_cycles
    with np.errstate(over="ignore"):
        equivalents = [
            {
                "m": m,
                "cycles": reference,
                "range": cycles.equivalent_range(m, args.equivalent_cycles),
                "sum": cycles.counts @ cycles.ranges**m,
            }
            for m in args.m or [3.0]
        ]
    return {
        "conventions": cycles.conventions,
        "residue": cycles.residue,
        "cycles": number,
        "largest_range": largest,
        "histogram": {"edges": edges, "counts": counts},
        "equivalent_loads": equivalents,
    }


def _report(result: dict[str, Any]) -> list[str]:
    scaled = f", times {result['scale']:g}" if result["scale"] != 1 else ""
    rows = [
        ("Column", f"{result['column']}{scaled}, {result['points']:,} points"),
        ("Counted by", result["conventions"]),
        ("Cycles", f"{result['cycles']:.12g}"),
        ("Largest range", f"{result['largest_range']:.7g}"),
    ]
    for load in result["equivalent_loads"]:
        rows.append((f"Sum of n S^{load['m']:g}", f"{load['sum']:.8g}"))
        rows.append(("Equivalent load", f"a range of {load['range']:.6g}, {load['cycles']:.12g} times"))
    if result["damage"] is not None:
        rows.append(("Miner's damage", f"{result['damage']:.6g}"))
    edges, counts = result["histogram"]["edges"], result["histogram"]["counts"]
    # Large cycles are few and do the damage, so the bars are logarithmic.
    bars = np.ceil(_BAR * np.log1p(counts) / (np.log1p(counts.max()) or 1)).astype(int)
    bins = [
        (f"{low:.4g} to {high:.4g}", f"{count:.12g}", "#" * bar)
        for low, high, count, bar in zip(edges, edges[1:], counts, bars, strict=False)
    ]
    return aligned(rows) + (["", *aligned([("Range", "Cycles", "(log scale)"), *bins])] if result["cycles"] else [])
