"""`ldag sweep`: follow the solution while one number of the input varies."""

import argparse
import math
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces import mpi
from ldag.workflows.results.report import to_stderr, to_stdout
from ldag.workflows.sweeps import output_files, sweep
from ldag.workflows.sweeps.points import Sweep, Transition

MOST_POINTS = 10_000
MOST_WARNINGS = 5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT.toml", help="the input file")
    add("key", metavar="KEY", help="the number to vary: U, J, electrons, shell.2.U, levels.1, field, ...")
    add("first", type=number, metavar="FIRST", help="its first value")
    add("last", type=number, metavar="LAST", help="its last value")
    add("--points", type=int, default=21, metavar="N", help="how many evenly spaced values (default: 21)")
    add(
        "--ratio",
        type=_ratio,
        action="append",
        default=[],
        metavar="KEY=RATIO",
        help="keep another number at a multiple of the value, such as J=0.1; may be repeated",
    )
    add("--hysteresis", action="store_true", help="go there and back, staying on each branch until it ends")
    add("--unstable", action="store_true", help="as --hysteresis, and follow the unstable branches too")
    add("--output", type=Path, default=Path("sweep.csv"), metavar="FILE.csv", help="default: sweep.csv")


def number(word: str) -> float:
    if not math.isfinite(value := float(word)):
        raise ValueError(word)
    return value


def _ratio(word: str) -> tuple[str, float]:
    key, _, ratio = word.partition("=")
    try:
        return key.strip(), number(ratio)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write {word!r} as KEY=NUMBER, such as J=0.1") from None


def main(args: argparse.Namespace) -> int:
    if not 2 <= args.points <= MOST_POINTS:
        raise InputError(f"--points must be from 2 to {MOST_POINTS}")
    if args.first == args.last:
        raise InputError("FIRST and LAST are equal; give a range, or use `ldag run` for one value")
    if len(dict(args.ratio)) < len(args.ratio):
        raise InputError("--ratio names a key twice; name it once")
    # Rounded, so that the table says 0.3 and not 0.30000000000000004.
    digits = 12 - math.floor(math.log10(abs(args.last - args.first)))
    values = [
        round(value, digits) + 0.0 for value in np.linspace(args.first, args.last, args.points).tolist()
    ]
    files = output_files(args.output, args.hysteresis or args.unstable)
    try:
        with redirect_stdout(sys.stderr):
            found = sweep(
                args.input,
                args.key,
                values,
                ratios=dict(args.ratio),
                hysteresis=args.hysteresis,
                unstable=args.unstable,
                output=args.output,
                log=to_stderr,
                comm=mpi.world(),
            )
    except KeyboardInterrupt:
        to_stderr("")
        to_stderr(f"The finished points are in {args.output}. Run the same command to go on.")
        raise
    for transition in sorted(found.transitions, key=lambda transition: transition.value):
        to_stdout(_described(found, transition))
    to_stdout("Wrote " + ", ".join(str(path) for name, path in files.items() if name != "journal"))
    _warn(found)
    if failed := [f"{point.value:g}" for point in found.points if not point.converged]:
        to_stderr(f"ldag: error: did not converge at {found.key} = {', '.join(failed)}")
    return 1 if failed else 0


def _described(found: Sweep, transition: Transition) -> str:
    names = [
        f"{found.branches[index].scan} {'/'.join(found.branches[index].points[-1].phase_names)} "
        f"branch (Z = {Z:.4f})"
        for index, Z in zip(transition.branches, transition.smallest_Z, strict=True)
    ]
    event = "ends" if transition.kind == "end" else "cross in energy"
    return f"{found.key} = {transition.value:z.5f}: the {' and the '.join(names)} {event}"


def _warn(found: Sweep) -> None:
    warnings = found.warnings
    for warning in warnings[:MOST_WARNINGS]:
        values = [point.value for point in found.points if warning in point.summary["warnings"]]
        where = f"{min(values):g}" + (f" to {max(values):g}" if max(values) > min(values) else "")
        to_stderr(f"ldag: warning: at {found.key} = {where}: {warning}")
    if warnings[MOST_WARNINGS:]:
        to_stderr(f"ldag: {len(warnings) - MOST_WARNINGS} more warnings are in the table's last column")
