"""The size of φ, and what the cubic group leaves of it."""

from collections.abc import Iterator
from typing import Any

import ldag
from ldag.workflows.paper.common import Row


def rows() -> Iterator[Row]:
    for l, shell in enumerate("spd"):
        orbitals, dimension = 2 * l + 1, ldag.variational_basis(shell, "cubic").dimension
        yield {"shell": shell, "l": l, "orbitals": orbitals, "elements": 16**orbitals, "dimension": dimension}


def draw(figure: Any, rows: list[Row]) -> None:
    axes = figure.subplots()
    axes.set_axis_off()
    headings = ("shell", "l", "orbitals", "elements of φ", "length of c")
    axes.table([list(row.values()) for row in rows], colLabels=headings, cellLoc="center", bbox=(0, 0, 1, 1))
    axes.set_title("Paramagnetic φ with cubic symmetry")
