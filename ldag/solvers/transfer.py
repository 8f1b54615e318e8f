"""Charge that runs from one shell to another because of the double counting.

E_dc cancels the Hartree energy that DFT holds. Frozen bands do not respond with that energy, so in one shot
nothing may resist a transfer of charge, and the lowest state has shells a whole electron apart. The useful
state is then the one near DFT's occupations: a minimum at fixed V_dc, with V_dc self-consistent.
"""

import numpy as np

from ldag.arrays import Array
from ldag.solvers.linear import equation
from ldag.solvers.newton import LEAST_DAMPING
from ldag.solvers.problem import Problem
from ldag.solvers.tangent import Tangent

RUNAWAY = 0.4  # electrons
LARGEST_STEP = 0.1


def has_run_away(problem: Problem, counts: dict[int, float]) -> bool:
    """Whether sites with these electron counts have moved apart, compared with the bare bands."""
    weights, sites = _curvatures(problem), problem.system.sites
    if np.count_nonzero(weights) < 2:
        return False
    gains = np.array(
        [counts[slot.index] - np.trace(sites[slot.index].bare.density).real for slot in problem.slots]
    )
    return bool(np.abs(gains - gains @ weights / weights.sum())[weights > 0].max() > RUNAWAY)


def at_fixed_potentials(tangent: Tangent, residual: float) -> Tangent:
    """Steer a step to lower f at the V_dc that Newton's method expects after it."""
    problem, weights = tangent.problem, _curvatures(tangent.problem)
    places, units = [slot.parts[2].start for slot in problem.slots], np.eye(problem.count)
    matrix = units[places].T @ (np.diag(weights) - np.outer(weights, weights) / weights.sum()) @ units[places]

    def moved(centre: Array) -> Array:
        step = equation(tangent.stiffened(matrix, centre)).step(
            LEAST_DAMPING * tangent.slope, 1e-4, descending=False
        )
        return tangent.observe(np.asarray(step))[places]

    if residual > 0.03:
        return tangent.stiffened(matrix, 0 * units[0])
    drift = moved(0 * units[0])
    gains, modes = np.linalg.eig(np.transpose([moved(units[place]) - drift for place in places]))
    gains, modes, drift = gains.real, modes.real, np.linalg.lstsq(modes.real, drift)[0]
    steps = drift / (1 - gains)
    # Where the gain is near 1 there is no root close by, and the one that exists lies against the drift.
    steps = np.where((gains > 0.7) & (np.abs(steps) > LARGEST_STEP), -np.sign(drift) * np.abs(steps), steps)
    return tangent.stiffened(
        matrix, modes @ np.clip(steps, -2 * LARGEST_STEP, 2 * LARGEST_STEP) @ units[places]
    )


def _curvatures(problem: Problem) -> Array:
    return np.array(
        [s.site.multiplicity * max(s.site.double_counting.curvature[0], 0) for s in problem.slots]
    )
