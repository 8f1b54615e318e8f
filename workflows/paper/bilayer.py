"""The doped bilayer, whose R is not diagonal: against U, and E[n⁰] against the antibonding filling."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import ldag
from ldag.workflows.paper.common import Row, column, grid

V, ELECTRONS, FIXED_U = 0.25, 1.88, 2.5
# With +V between the layers, the odd orbital is the lower one. The paper marks the lower, bonding one with +.
BONDING, ANTIBONDING = np.array([[1.0, -1.0], [1.0, 1.0]]) / np.sqrt(2)
_LABELS = {"Z_bonding": "$Z_+$", "Z_antibonding": "$Z_-$", "Z_11": "$Z_{11}$", "Z_12": "$|Z_{12}|$"}


def problem(U: float) -> tuple[ldag.Bands | ldag.Model, list[ldag.Shell]]:
    shell = ldag.Shell([0, 1], ldag.kanamori(2, U, J=0.0, U_prime=0.0), "none")
    return ldag.cubic([[0, V], [V, 0]], ELECTRONS), [shell]


def _weights(R: np.ndarray) -> Row:
    Z = R[0] @ R[0].T
    values = BONDING @ Z @ BONDING, ANTIBONDING @ Z @ ANTIBONDING, Z[0, 0], abs(Z[0, 1])
    return {name: float(value) for name, value in zip(_LABELS, values, strict=True)}


def interaction_rows(step: float = 0.1) -> Iterator[Row]:
    solution = None
    for U in grid(0, 4, step):
        solution = ldag.solve(*problem(U), smearing=0, start=solution)
        shell = solution.shells[0]
        row = {"U": U} | _weights(shell.R)
        for prefix, density in (("n", shell.density[0]), ("n0", shell.quasiparticle_density[0])):
            row[f"{prefix}_bonding"] = float(BONDING @ density @ BONDING)
            row[f"{prefix}_antibonding"] = float(ANTIBONDING @ density @ ANTIBONDING)
        yield row | {"energy": solution.energy.total, "converged": solution.converged}


def density_rows(step: float = 0.01) -> Iterator[Row]:
    """Along a grid of n₋, and then at the minimum that the nested scheme finds."""
    solution = ldag.solve(*problem(FIXED_U), smearing=0, method="nested-newton")
    best = float(ANTIBONDING @ solution.shells[0].quasiparticle_density[0] @ ANTIBONDING)
    for filling in sorted([*grid(0.02, 0.46, step), best]):
        density = filling * np.outer(ANTIBONDING, ANTIBONDING) + (ELECTRONS / 2 - filling) * np.outer(
            BONDING, BONDING
        )
        found = ldag.energy_at_density(*problem(FIXED_U), [density], smearing=0, R=[1], tolerance=1e-12)
        numbers = {"energy": found.energy, "steps": found.steps, "eigenvalue": found.eigenvalue}
        flags = {"is_minimum": filling == best, "converged": found.converged and solution.converged}
        yield {"n0_antibonding": filling} | _weights(found.R[0]) | numbers | flags


def _draw_weights(axes: Any, rows: list[Row], against: str, title: str) -> None:
    for (name, label), style in zip(_LABELS.items(), ("-", "-", "k--", "k:"), strict=True):
        axes.plot(column(rows, against), column(rows, name), style, label=label)
    axes.set(ylabel="quasiparticle weight", ylim=(0, None), title=f"Bilayer, V = {V}, N = {ELECTRONS}{title}")
    axes.legend(ncols=2)


def draw_interaction(figure: Any, rows: list[Row]) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    _draw_weights(top, rows, "U", "")
    for color, name, sign in (("C0", "bonding", "+"), ("C1", "antibonding", "-")):
        bottom.plot(column(rows, "U"), column(rows, f"n_{name}"), color=color, label=f"$n_{sign}$")
        bottom.plot(column(rows, "U"), column(rows, f"n0_{name}"), "--", color=color, label=f"$n^0_{sign}$")
    bottom.set(xlabel="U / W", ylabel="filling per spin", xlim=(0, 4))
    bottom.legend(ncols=2)


def draw_density(figure: Any, rows: list[Row]) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    _draw_weights(top, rows, "n0_antibonding", f", U = {FIXED_U}")
    bottom.plot(column(rows, "n0_antibonding"), column(rows, "energy"), "k-", label="$E[n^0]$")
    minimum = (column(rows, name, is_minimum=True) for name in ("n0_antibonding", "energy"))
    bottom.plot(*minimum, "o", color="C3", label="the solution")
    bottom.set(xlabel="antibonding filling $n^0_-$", ylabel="total energy / W")
    bottom.legend()
