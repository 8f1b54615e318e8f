"""The range of μ over which a state stays as it is: its gap, or one value for a metal."""

import numpy as np

from ldag.lattice.step import Filling, fill
from ldag.local.renormalisation import EDGE, Renormalisation
from ldag.system.problem import Impurity, Problem

INSULATING = 1e-7  # the density of states, per energy scale, below which the count does not fix μ
FAR = 1e4  # in energy scales: a μ that empties or fills every band


def mu_range(
    problem: Problem, itinerant: list[tuple[Impurity, Renormalisation]], filling: Filling, mu: float
) -> tuple[float, float]:
    """What the lattice's gap and those of all the Mott shells have in common."""
    scale, holes = problem.system.scale, problem.capacity - problem.electrons
    is_gapped = filling.density_of_states() * scale < INSULATING
    if itinerant and min(problem.electrons, holes) < EDGE:
        # Mott shells have left the others empty or full, so λ is free: their true levels set the edge.
        mu, is_gapped = FAR * scale * np.sign(problem.electrons - holes), True
        levels = problem.components([one.site.mean_field(site.density) for one, site in itinerant])
        one, shifted = (
            problem.on_lattice(problem.of_levels, z)
            for z in (problem.identity, levels - mu * problem.identity)
        )
        filling = fill(problem.lattice, one, shifted, mu)
    below, above = filling.gap() if is_gapped else (0.0, 0.0)
    lows, highs = zip((mu + below, mu + above), *(state.gap for state in problem.mott.values()), strict=True)
    return max(lows), min(highs)
