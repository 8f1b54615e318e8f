"""Forward recursion against Newton's method, as five half-filled bands approach the Mott transition."""

from collections.abc import Iterator, Sequence
from typing import Any

import ldag
from ldag.workflows.paper.common import Row, column, grid

CHANGE = 1e-6  # of R, at which either method stops
INTERACTIONS = (*grid(0.5, 9.5, 0.5), 9.75, 9.9, 10.0, 10.1, 10.15, 10.175)


def rows(interactions: Sequence[float] = INTERACTIONS) -> Iterator[Row]:
    bands = ldag.bethe([0] * 5, electrons=5)
    for U in interactions:
        shells = [ldag.Shell(range(5), ldag.kanamori(5, U), "none")]
        forward, newton = (
            ldag.energy_at_density(bands, shells, [0.5], smearing=0, R=[1], method=method, tolerance=CHANGE)
            for method in ("nested-forward", "nested-newton")
        )
        yield {
            "U": U,
            "Z": float(newton.Z[0][0, 0, 0]),
            "eigenvalue": newton.eigenvalue,
            "forward_steps": forward.steps,
            "newton_steps": newton.steps,
            "converged": forward.converged and newton.converged,
        }


def draw(figure: Any, rows: list[Row]) -> None:
    top, bottom = figure.subplots(2, sharex=True)
    U = column(rows, "U")
    top.plot(U, column(rows, "Z"), color="C2", label="quasiparticle weight Z")
    top.plot(U, column(rows, "eigenvalue"), "--", color="C3", label="leading eigenvalue of the Jacobian")
    top.set(ylim=(0, 1.02), title="Five half-filled bands, Bethe lattice, J = 0")
    top.legend(loc="upper center")
    bottom.semilogy(U, column(rows, "forward_steps"), "o-", markersize=4, label="forward recursion")
    bottom.semilogy(U, column(rows, "newton_steps"), "s-", markersize=4, label="Newton's method")
    bottom.set(xlabel="U / W", ylabel="steps from R = 1 to |ΔR| < $10^{-6}$", xlim=(0, 10.5), ylim=(1, None))
    bottom.legend(loc="upper left")
