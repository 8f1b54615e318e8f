"""A sweep as rows of numbers, and as CSV. docs/sweeps.md lists the columns."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ldag.workflows.results.report import by_orbital
from ldag.workflows.stored.outputs import write_records, write_table
from ldag.workflows.sweeps.points import Point, Sweep

Row = dict[str, Any]

_TRANSITION_COLUMNS = ("branch", "smallest_Z", "other_branch", "other_smallest_Z")
_SECONDS_PER_ROW = 1e-3  # to wait before writing the table again: about ten times what writing it takes


def point_rows(sweep: Sweep) -> list[Row]:
    # Spins get their own columns throughout if they differ anywhere, as when a field starts from zero.
    spins = max((by_orbital(point.summary["shells"][0], "Z").shape[1] for point in sweep.points), default=1)
    return [
        {sweep.key: point.value}
        | {key: ratio * point.value for key, ratio in sweep.ratios.items()}
        | {"scan": branch.scan, "branch": number, "requested": point.value in sweep.requested}
        | _numbers(point, spins)
        for number, branch in enumerate(sweep.branches, start=1)
        for point in branch.points
    ]


def _numbers(point: Point, spins: int) -> Row:
    summary = point.summary
    row = {
        key: summary[key] for key in ("converged", "stable", "iterations", "residual", "chemical_potential")
    }
    row |= {f"{name}_energy": value for name, value in summary["energy"].items()}
    row |= _moment("moment", summary["moment"])
    for number, shell in enumerate(summary["shells"], start=1):
        row |= {f"shell{number}_{key}": shell[key] for key in ("phase", "electrons", "spin_squared")}
        row |= _moment(f"shell{number}_moment", shell["moment"])
        for key, name in (("Z", "Z"), ("occupations", "n")):
            values = by_orbital(shell, key) * np.ones(spins)
            for (orbital, spin), value in np.ndenumerate(values):
                ending = ("_up", "_down")[spin] if spins == 2 else ""
                row[f"shell{number}_{name}{orbital + 1}{ending}"] = float(value)
    return row | {"gap": summary.get("gap"), "warnings": " | ".join(summary["warnings"])}


def _moment(name: str, vector: list[float]) -> Row:
    return {f"{name}_{axis}": value for axis, value in zip("xyz", vector, strict=True)}


@dataclass
class PointTable:
    """The CSV file of a sweep that is under way."""

    path: Path
    sweep: Sweep
    _due: float = 0.0

    def write(self) -> None:
        if rows := point_rows(self.sweep):
            write_records(self.path, rows)
        self._due = time.monotonic() + _SECONDS_PER_ROW * len(rows)

    def refresh(self) -> None:
        if time.monotonic() >= self._due:
            self.write()


def write_transitions(path: Path, sweep: Sweep) -> None:
    rows = []
    for found in sweep.transitions:
        entries = [
            x for index, Z in zip(found.branches, found.smallest_Z, strict=True) for x in (index + 1, Z)
        ]
        rows.append([found.kind, found.value, *entries, *[None] * (len(_TRANSITION_COLUMNS) - len(entries))])
    write_table(path, ["kind", sweep.key, *_TRANSITION_COLUMNS], rows)
