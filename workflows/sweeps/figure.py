"""The plot of a sweep: Z, occupations, spin and energy against the swept value."""

from pathlib import Path
from typing import Any

import numpy as np

from ldag.workflows.results.report import by_orbital
from ldag.workflows.stored.outputs import literal, save_figure
from ldag.workflows.sweeps.points import Point, Sweep

_STYLES: dict[str, dict[str, Any]] = {
    "lowest": {"linestyle": "-", "marker": "o"},
    "forward": {"linestyle": "-", "marker": ">"},
    "backward": {"linestyle": "--", "marker": "<", "markerfacecolor": "white"},
    "unstable": {"linestyle": ":", "marker": "x"},
}
_MOST_LABELS = 12


def draw(path: Path, sweep: Sweep) -> None:
    """Draw the converged points. Curves that coincide throughout, such as those of t2g, are drawn once."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    points = [point for point in sweep.points if point.converged]
    magnetic = any(np.linalg.norm(s["moment"]) > 1e-4 for point in points for s in point.summary["shells"])
    panels = {
        "quasiparticle weight Z": lambda point: _orbitals(point, "Z", magnetic),
        "occupation per spin": lambda point: _orbitals(point, "occupations", magnetic),
        "moment (μB)" if magnetic else "⟨S²⟩": lambda point: _spins(point, magnetic),
        "total energy": lambda point: {"": point.energy},
    }
    figure = Figure(figsize=(10, 7), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    for axes, (title, quantities) in zip(grid.flat, panels.items(), strict=True):
        curves = _distinct([quantities(point) for point in points])
        for color, (label, values) in enumerate(curves.items()):
            _plot(axes, sweep, dict(zip(points, values, strict=True)), f"C{color % 10}")
            axes.plot([], [], color=f"C{color % 10}", label=literal(label))
        for crossing in (found for found in sweep.transitions if found.kind == "crossing"):
            axes.axvline(crossing.value, color="0.6", linewidth=0.8, zorder=0)
        if 1 < len(curves) <= _MOST_LABELS:
            axes.legend(fontsize="small")
        low, high = axes.get_ylim()
        if high - low < 1e-3:  # A constant, whose rounding errors would fill the panel.
            axes.set_ylim(low - 0.05, high + 0.05)
        axes.set_ylabel(title)
        axes.ticklabel_format(useOffset=False)
    tied = "".join(f",  {key} = {ratio:g} × {sweep.key}" for key, ratio in sweep.ratios.items())
    for axes in grid[1]:
        axes.set_xlabel(sweep.key + tied)
    scans = dict.fromkeys(branch.scan for branch in sweep.branches)
    if len(scans) > 1:
        keys = [Line2D([], [], color="black", markersize=4, label=scan, **_STYLES[scan]) for scan in scans]
        if any(found.kind == "crossing" for found in sweep.transitions):
            keys.append(Line2D([], [], color="0.6", linewidth=0.8, label="energies cross"))
        figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    save_figure(path, figure)


def _plot(axes: Any, sweep: Sweep, heights: dict[Point, float], color: str) -> None:
    for branch in sweep.branches:
        values = [point.value for point in branch.points]
        requested = [value in sweep.requested for value in values]
        line = [heights.get(point, np.nan) for point in branch.points]
        axes.plot(values, line, color=color, markersize=4, markevery=requested, **_STYLES[branch.scan])


def _orbitals(point: Point, key: str, magnetic: bool) -> dict[str, float]:
    return {
        f"orbital {orbital}{arrow}": value
        for shell in point.summary["shells"]
        for orbital, spins in zip(shell["orbitals"], by_orbital(shell, key), strict=True)
        for arrow, value in ({" ↑": spins[0], " ↓": spins[-1]} if magnetic else {"": spins.mean()}).items()
    }


def _spins(point: Point, magnetic: bool) -> dict[str, float]:
    def size(moment: list[float]) -> float:
        return moment[2] if np.linalg.norm(moment[:2]) < 1e-6 else float(np.linalg.norm(moment))

    shells = point.summary["shells"]
    return {shell["site"]: size(shell["moment"]) if magnetic else shell["spin_squared"] for shell in shells}


def _distinct(rows: list[dict[str, float]]) -> dict[str, np.ndarray]:
    groups: list[tuple[list[str], np.ndarray]] = []
    for label in rows[0] if rows else ():
        values = np.array([row[label] for row in rows])
        twin = next(
            (labels for labels, other in groups if np.allclose(values, other, rtol=0, atol=1e-5)), None
        )
        if twin is None:
            groups.append(([label], values))
        else:
            twin.append(label.removeprefix("orbital "))
    return {", ".join(labels[:5]) + (", …" if labels[5:] else ""): values for labels, values in groups}
