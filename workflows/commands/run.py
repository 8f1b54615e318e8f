"""`ldag run`: solve an input file."""

import argparse
import json
import sys
from contextlib import redirect_stdout
from pathlib import Path

from ldag.interfaces import mpi
from ldag.workflows.results.report import summary, to_stderr
from ldag.workflows.results.result import Result
from ldag.workflows.runner import UnsavedError, run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT.toml", help="the input file")
    add("--json", action="store_true", help="print the result as JSON, and nothing else, on standard output")
    add("--output", type=Path, metavar="RESULT.h5", help="write the result, with the density matrix")
    add("--restart", type=Path, metavar="PREVIOUS.h5", help="start from an earlier result")
    add(
        "--export",
        type=str.lower,
        choices=("vasp", "qe", "wien2k", "elk"),
        help="write the density matrix for the DFT code that a DFTTools archive came from",
    )
    add("--export-to", type=Path, metavar="PATH", help="where to write it, in place of the code's usual name")


def main(args: argparse.Namespace) -> int:
    try:
        with redirect_stdout(sys.stderr):  # Whatever a library prints must not end up in the JSON.
            result = run(
                args.input,
                output=args.output,
                restart=args.restart,
                export=args.export,
                export_to=args.export_to,
                log=to_stderr,
                comm=mpi.world(),
            )
    except UnsavedError as error:
        _print(error.result, args.json)
        raise
    _print(result, args.json)
    if args.output:
        to_stderr(f"Wrote {args.output}")
    if not result.converged:
        to_stderr("ldag: error: the solution did not converge; its numbers are not a result")
    return 0 if result.converged else 1


def _print(result: Result, as_json: bool) -> None:
    print(json.dumps(result.to_dict(), allow_nan=False) if as_json else "\n" + summary(result), flush=True)
    for warning in result.warnings:
        to_stderr(f"ldag: warning: {warning}")
