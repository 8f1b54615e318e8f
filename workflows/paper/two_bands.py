"""Two half-filled bands: Z with its unstable branch, and the filling in a crystal field."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ldag
from ldag.workflows.paper.common import Row, column, grid, model_input
from ldag.workflows.sweeps import sweep
from ldag.workflows.sweeps.points import Sweep

CUBIC_RATIOS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.45)
CRYSTAL_FIELD_RATIOS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.25)
CRYSTAL_FIELD = 0.2
SHORTEST_STEP = 1e-4
_BRANCHES = {"forward": "metal", "unstable": "unstable", "backward": "insulator"}


def cubic_sweep(ratio: float, values: list[float]) -> Sweep:
    return sweep(model_input("cubic", [0.0, 0.0], 2), "U", values, ratios={"J": ratio}, unstable=True)


def cubic_rows() -> Iterator[Row]:
    for ratio in CUBIC_RATIOS:
        yield from branch_rows(ratio, cubic_sweep(ratio, grid(0, 4.2, 0.05)))


def branch_rows(ratio: float, found: Sweep) -> Iterator[Row]:
    """The metal, the unstable branch and the insulator, and then where they end and cross."""

    def row(branch: str, U: float, Z: float, energy: float | None, converged: bool) -> Row:
        return {"J_over_U": ratio, "branch": branch, "U": U, "Z": Z, "energy": energy, "converged": converged}

    first = {scan: next((b for b in found.branches if b.scan == scan), None) for scan in _BRANCHES}
    for scan, branch in first.items():
        for point in branch.points if branch else ():
            yield row(_BRANCHES[scan], point.value, point.smallest_Z, point.energy, point.converged)
    for event in found.transitions:
        name = (
            _BRANCHES[found.branches[event.branches[0]].scan] + " ends" if event.kind == "end" else "crossing"
        )
        yield row(name, event.value, max(event.smallest_Z), None, found.converged)


def draw_cubic(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    for i, ratio in enumerate(CUBIC_RATIOS):
        for branch, style in (("metal", "-"), ("unstable", "--"), ("crossing", "o")):
            U, Z = (column(rows, name, J_over_U=ratio, branch=branch) for name in ("U", "Z"))
            axes.plot(
                U, Z, style, color=f"C{i}", markersize=4, label=f"J/U = {ratio:g}" if style == "-" else None
            )
    axes.plot([], [], "k--", label="unstable")
    axes.plot([], [], "ko", markersize=4, label="energies cross")
    axes.set(xlabel="U / W", ylabel="quasiparticle weight Z", xlim=(0, 4.2), ylim=(0, 1.02))
    axes.set_title("Two half-filled bands, cubic lattice")
    axes.legend(fontsize="small")


def crystal_field_rows(ratios: tuple[float, ...] = CRYSTAL_FIELD_RATIOS, step: float = 0.05) -> Iterator[Row]:
    """The metal, followed in ever shorter steps to where it ends."""
    bands = ldag.bethe([CRYSTAL_FIELD, -CRYSTAL_FIELD], 2)
    for ratio in ratios:
        U, reach, last = 0.0, step, None
        while reach > SHORTEST_STEP:
            ahead = 0.0 if last is None else round(U + reach, 10)
            shell = ldag.Shell([0, 1], ldag.kanamori(2, ahead, ratio * ahead), "none")
            found = ldag.solve(bands, [shell], smearing=0, start=last, branch="follow", max_iterations=15)
            filling, Z = float(found.shells[0].occupations[0, 0]), float(found.shells[0].Z[0, 0])
            jump = 0.0 if last is None else np.abs(found.shells[0].R - last.shells[0].R).max()
            if last is not None and not (found.stable and filling > 1e-3 and jump < 0.1):
                reach /= 2
                continue
            U, last = ahead, found
            numbers = {"n_1": filling, "Z": Z, "energy": found.energy.total, "converged": found.converged}
            yield {"J_over_U": ratio, "U": U} | numbers


def draw_crystal_field(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    for ratio in CRYSTAL_FIELD_RATIOS:
        U, filling = (column(rows, name, J_over_U=ratio) for name in ("U", "n_1"))
        axes.plot(
            U, filling, marker="o", markevery=[-1], markersize=4, clip_on=False, label=f"J/U = {ratio:g}"
        )
    axes.plot([], [], "ko", markersize=4, label="the metal ends")
    axes.set(xlabel="U / W", ylabel="filling of orbital 1, per spin", xlim=(0, None), ylim=(0, 0.5))
    axes.set_title(f"Two half-filled bands, Bethe lattice, Δ = {CRYSTAL_FIELD}")
    axes.legend(fontsize="small", loc="lower left")
