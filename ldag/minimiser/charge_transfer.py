"""Charge that runs from one shell to another because of the double counting.

E_dc cancels the Hartree energy that DFT holds. Frozen bands do not respond with that energy, so in one shot
nothing may resist a transfer of charge, and the lowest state has shells a whole electron apart. The useful
state is then the one near DFT's occupations: a minimum at fixed V_dc, with V_dc self-consistent.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ldag.arrays import Array
from ldag.minimiser.linear import equation
from ldag.minimiser.tangent import Tangent
from ldag.minimiser.trust_region import LEAST_DAMPING
from ldag.system.site import Site

RUNAWAY = 0.4  # electrons
LONGEST_STEP = 0.2  # electrons
SETTLED = 0.03  # the residual below which φ has caught up with V_dc, so that V_dc may move
NEARLY_SINGULAR = 0.7  # a gain of the map from the charges that set V_dc to those that result
ACCURACY = 1e-4  # of the steps whose differences give that map


def has_run_away(sites: Sequence[Site], counts: Mapping[int, float]) -> bool:
    """Whether sites with these electron counts have moved apart, compared with the bare bands."""
    weights = np.array([_concavity(sites[i]) for i in counts])
    if np.count_nonzero(weights) < 2:
        return False
    gains = np.array([count - sites[i].bare_electrons for i, count in counts.items()])
    return bool(np.abs(gains - gains @ weights / weights.sum())[weights > 0].max() > RUNAWAY)


def at_fixed_potentials(tangent: Tangent) -> Tangent:
    """Steer a step to lower f at the V_dc that Newton's method expects after it."""
    impurities, units = tangent.problem.impurities, np.eye(tangent.problem.count)
    weights, places = (
        np.array([_concavity(one.site) for one in impurities]),
        [one.charges.start for one in impurities],
    )
    if np.count_nonzero(weights) < 2:
        return tangent
    matrix = units[places].T @ (np.diag(weights) - np.outer(weights, weights) / weights.sum()) @ units[places]

    def charges_after(centre: Array) -> Array:
        solver = equation(tangent.with_quadratic(matrix, centre))
        step = solver.step(LEAST_DAMPING * tangent.slope, ACCURACY, descending=False)
        return tangent.jacobian(np.asarray(step))[places]

    if tangent.residual > SETTLED:
        return tangent.with_quadratic(matrix, 0 * units[0])
    drift = charges_after(0 * units[0])
    gains, modes = np.linalg.eig(np.transpose([charges_after(units[place]) - drift for place in places]))
    gains, modes, drift = gains.real, modes.real, np.linalg.lstsq(modes.real, drift)[0]
    steps = drift / (1 - gains)
    # Where the gain is near 1 there is no root close by, and the one that exists lies against the drift.
    is_far = (gains > NEARLY_SINGULAR) & (np.abs(steps) > LONGEST_STEP / 2)
    steps = np.clip(np.where(is_far, -np.sign(drift) * np.abs(steps), steps), -LONGEST_STEP, LONGEST_STEP)
    return tangent.with_quadratic(matrix, modes @ steps @ units[places])


def _concavity(site: Site) -> float:
    """∂²E_dc/∂n² of all the site's shells."""
    return site.multiplicity * max(site.double_counting.curvature[0], 0)
