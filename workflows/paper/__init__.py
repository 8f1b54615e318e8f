"""The results of Lanatà et al., Phys. Rev. B 85, 035133: each as a table and a figure.

Energies are in half bandwidths, and the smearing is zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ldag.workflows.paper import bilayer, convergence, dimensions, five_bands, two_bands
from ldag.workflows.paper.common import Row
from ldag.workflows.stored.outputs import save_figure, write_records


@dataclass(frozen=True)
class Exhibit:
    """A table, and the figure that is drawn from it alone."""

    rows: Callable[[], Iterator[Row]]
    draw: Callable[[Any, list[Row]], None]
    inches: tuple[float, float] = (6.4, 4.4)


EXHIBITS = {
    "two-bands": Exhibit(two_bands.cubic_rows, two_bands.draw_cubic),
    "crystal-field": Exhibit(two_bands.crystal_field_rows, two_bands.draw_crystal_field),
    "five-bands": Exhibit(five_bands.rows, five_bands.draw),
    "bilayer": Exhibit(bilayer.interaction_rows, bilayer.draw_interaction, (6.4, 5.6)),
    "bilayer-density": Exhibit(bilayer.density_rows, bilayer.draw_density, (6.4, 5.6)),
    "convergence": Exhibit(convergence.rows, convergence.draw, (6.4, 5.6)),
    "dimensions": Exhibit(dimensions.rows, dimensions.draw, (6.4, 1.6)),
}


def files_of(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.csv", folder / f"{name}.png"


def write(folder: Path, name: str, rows: list[Row]) -> None:
    """The table with every row, and the figure with those that converged."""
    from matplotlib.figure import Figure

    table, picture = files_of(folder, name)
    write_records(table, rows)
    figure = Figure(figsize=EXHIBITS[name].inches, layout="constrained")
    EXHIBITS[name].draw(figure, [row for row in rows if row.get("converged", True)])
    save_figure(picture, figure)
