"""From a step in the tangent space to the next point."""

from dataclasses import replace

import numpy as np

from ldag.arrays import Array
from ldag.local.renormalisation import Renormalisation
from ldag.minimiser.free_energy import Point, evaluate, measure
from ldag.minimiser.tangent import Tangent
from ldag.system.problem import Problem

# The relative error of Δ falls with this power of the residual, between these bounds. `expand` squares it.
ACCURACY_POWER, LATTICE_ACCURACY = 0.75, (1e-6, 0.05)
MOST_CORRECTIONS, NEGLIGIBLE = 6, 0.01  # they stop at this share of that error


def moved(tangent: Tangent, step: Array) -> Point | None:
    """f after the step. None if the lattice cannot follow."""
    problem, expansion, change = tangent.problem, tangent.expansion, tangent.jacobian(step)
    accuracy = float(np.clip(tangent.residual**ACCURACY_POWER / 2, *LATTICE_ACCURACY))
    negligible = NEGLIGIBLE * accuracy * np.sqrt(problem.system.scale * tangent.dot(step, step))
    c, y = _corrected(tangent, _normalised(problem, tangent.point.c + step), change, negligible)
    following = evaluate(problem, c, y, expansion.regulariser, expansion.z + expansion.dz @ change, accuracy)
    return following if following is not None and following.lattice.found else None


def _corrected(tangent: Tangent, c: Array, change: Array, negligible: float) -> tuple[Array, Array]:
    """c and its y, with the constraints and the terms of P back at their first-order values.

    Without this second-order correction, the two penalties would refuse every long step (the Maratos effect).
    """
    problem, point, constraints = tangent.problem, tangent.point, tangent.expansion.constraints.T
    penalised = [(one, p) for one, p in zip(problem.impurities, point.penalties, strict=True) if p]
    rows = [p.jacobian @ np.eye(problem.count)[one.y.start : one.densities.stop] for one, p in penalised]
    jacobian = np.vstack([constraints, *rows])

    def errors(y: Array) -> Array:
        parts = [constraints @ (y - point.y)]
        for one, old in penalised:
            site = Renormalisation.of(one.group, y[one.hybridisations], y[one.densities])
            parts.append(replace(old, site=site).terms - old.terms if site.is_inside else 0 * old.terms)
        return np.concatenate(parts) - jacobian @ change

    error, last = errors(y := measure(problem, c)), np.inf
    for _ in range(MOST_CORRECTIONS):
        if not negligible < (size := float(np.linalg.norm(error))) <= last / 2:
            break
        normal = problem.system.scale * np.eye(len(error)) + jacobian @ tangent.gram @ jacobian.T
        next_c = _normalised(problem, c - tangent.transposed(np.linalg.solve(normal, error) @ jacobian))
        error, last = errors(next_y := measure(problem, next_c)), size
        if np.linalg.norm(error) < size:
            c, y = next_c, next_y
    return c, y


def _normalised(problem: Problem, c: Array) -> Array:
    return problem.joined([embedding.normalised(flat) for _, embedding, flat in problem.own(c)])
