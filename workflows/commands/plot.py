"""`ldag plot`: draw the bands, density of states, Fermi surface and multiplets of a result."""

import argparse
from pathlib import Path

from ldag.workflows.plots import FORMATS, write_plots
from ldag.workflows.results.report import to_stderr, to_stdout
from ldag.workflows.stored.result_file import read_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT.h5", help="what `ldag run --output` wrote")
    add(
        "--output",
        metavar="PREFIX",
        help="the start of the files' names, or an existing folder for them (default: RESULT)",
    )
    add(
        "--format", type=str.lower, choices=FORMATS, default=FORMATS[0], help="of the pictures (default: png)"
    )
    add("--path", metavar="POINTS", help="a route such as GXMG,MR in place of the standard k-path")
    add("--window", type=float, nargs=2, metavar=("LOW", "HIGH"), help="energies from the Fermi level")
    add("--broadening", type=float, metavar="WIDTH", help="of the density of states: a Gaussian's σ")
    add("--kmesh", type=int, nargs=3, metavar="N", help="for the density of states and the Fermi surface")


def main(args: argparse.Namespace) -> int:
    result = read_result(args.result)
    prefix = Path(args.output) if args.output else args.result.with_suffix("")
    if args.output and (prefix.is_dir() or args.output.endswith("/")):
        prefix /= args.result.stem
    files, notes = write_plots(
        result, prefix, args.format, args.path, args.window, args.broadening, args.kmesh, to_stderr
    )
    to_stdout(f"Wrote {', '.join(map(str, files))}")
    for note in notes:
        to_stderr(f"ldag: note: {note}")
    if not result.converged:
        to_stderr(f"ldag: error: {args.result} did not converge; these pictures are not a result")
    return 0 if result.converged else 1
