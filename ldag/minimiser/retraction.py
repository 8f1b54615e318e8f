"""From a step in the tangent space to the next point."""

from dataclasses import replace

import numpy as np

from ldag.arrays import Array
from ldag.local.renormalisation import Renormalisation
from ldag.minimiser.free_energy import Point, evaluate, measure
from ldag.minimiser.tangent import Tangent
from ldag.system.problem import Problem

MOST_CORRECTIONS = 6
# The relative error of Δ, between these bounds, follows the residual. `expand` then squares that error.
LATTICE_ACCURACY = (1e-6, 0.05)


def moved(tangent: Tangent, step: Array) -> Point | None:
    """f after the step. None if the lattice cannot follow.

    Second-order corrections keep the constraints and the terms of P at their first-order values. Without them
    the two penalties would refuse every long step (the Maratos effect).
    """
    problem, point, expansion = tangent.problem, tangent.point, tangent.expansion
    change, scale = tangent.jacobian(step), problem.system.scale
    penalised = [(one, p) for one, p in zip(problem.impurities, point.penalties, strict=True) if p]
    units = np.eye(problem.count)
    rows = [p.jacobian @ units[one.hybridisations.start : one.densities.stop] for one, p in penalised]
    jacobian = np.vstack([expansion.constraints.T, *rows])

    def errors(y: Array) -> Array:
        parts = [expansion.constraints.T @ (y - point.y)]
        for one, old in penalised:
            site = Renormalisation.of(one.group, y[one.hybridisations], y[one.densities])
            parts.append(replace(old, site=site).terms - old.terms if site.is_inside else 0 * old.terms)
        return np.concatenate(parts) - jacobian @ change

    accuracy = float(np.clip(tangent.residual**0.75 / 2, *LATTICE_ACCURACY))
    negligible = accuracy / 100 * np.sqrt(scale * tangent.dot(step, step))
    c = _normalised(problem, point.c + step)
    error = errors(y := measure(problem, c))
    for _ in range(MOST_CORRECTIONS):
        if np.linalg.norm(error) <= negligible:
            break
        multipliers = np.linalg.solve(
            scale * np.eye(len(error)) + jacobian @ tangent.gram @ jacobian.T, error
        )
        corrected = _normalised(problem, c - tangent.transposed(multipliers @ jacobian))
        left = errors(corrected_y := measure(problem, corrected))
        if np.linalg.norm(left) > np.linalg.norm(error):
            break
        c, y, error, is_slow = corrected, corrected_y, left, np.linalg.norm(left) > np.linalg.norm(error) / 2
        if is_slow:
            break
    guess = expansion.z + expansion.dz @ change
    following = evaluate(problem, c, y, expansion.regulariser, guess, accuracy)
    return following if following is not None and following.lattice.found else None


def _normalised(problem: Problem, c: Array) -> Array:
    return problem.joined([embedding.normalised(flat) for _, embedding, flat in problem.own(c)])
