"""`ldag paper`: regenerate the result figures of the paper that ldag implements."""

import argparse
import time
from pathlib import Path

from ldag import InputError
from ldag.interfaces.files import check_writable
from ldag.workflows.paper import EXHIBITS, files_of, write
from ldag.workflows.results.report import to_stderr, to_stdout

QUIET_SECONDS = 5.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        type=Path,
        nargs="?",
        default=Path("paper"),
        metavar="FOLDER",
        help="where NAME.csv and NAME.png go, replacing earlier ones (default: paper)",
    )
    parser.add_argument(
        "--only",
        action="append",
        choices=EXHIBITS,
        metavar="NAME",
        help=f"make only this one of {', '.join(EXHIBITS)}; may be repeated",
    )


def main(args: argparse.Namespace) -> int:
    names, failed = list(dict.fromkeys(args.only or EXHIBITS)), []
    try:
        args.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{args.folder}: cannot be made a folder: {error.strerror}; name another") from None
    for name in names:
        for path in files_of(args.folder, name):
            check_writable(path)
    for number, name in enumerate(names, start=1):
        to_stderr(f"[{number}/{len(names)}] {name}")
        rows, shown = [], time.monotonic()
        for row in EXHIBITS[name].rows():
            rows.append(row)
            if time.monotonic() - shown > QUIET_SECONDS:
                to_stderr(f"      {len(rows)} points so far")
                shown = time.monotonic()
        write(args.folder, name, rows)
        to_stdout("Wrote " + " and ".join(map(str, files_of(args.folder, name))))
        if not all(row.get("converged", True) for row in rows):
            failed.append(f"{name}.csv")
    if failed:
        to_stderr(f"ldag: error: some points did not converge, and are not drawn: see {', '.join(failed)}")
    return 1 if failed else 0
