"""⟨S²⟩ of six electrons in five bands, against Hund's coupling."""

from collections.abc import Iterator
from typing import Any

from ldag.atom.harmonics import NAMES, SETS
from ldag.workflows.paper.common import Row, column, grid, model_input
from ldag.workflows.sweeps import sweep

SPLITTINGS = (0.0, 0.25)


def rows(step: float = 0.02) -> Iterator[Row]:
    for splitting in SPLITTINGS:
        levels = [splitting * (name in SETS["t2g"]) for name in NAMES[2]]
        # U is 1, so J is J/U.
        for point in sweep(model_input("bethe", levels, 6), "J", grid(0, 0.3, step)).points:
            shell = point.summary["shells"][0]
            yield {
                "splitting": splitting,
                "J_over_U": point.value,
                "spin_squared": shell["spin_squared"],
                "Z_eg": shell["Z"][0][0],
                "Z_t2g": shell["Z"][0][1],
                "energy": point.energy,
                "converged": point.converged,
            }


def draw(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    for splitting in SPLITTINGS:
        curve = (column(rows, name, splitting=splitting) for name in ("J_over_U", "spin_squared"))
        axes.plot(*curve, "o-", markersize=3, label=f"Δ = {splitting:g}")
    axes.set(xlabel="J / U", ylabel="⟨S²⟩", title="Six electrons in five bands, Bethe lattice, U = W")
    axes.legend()
