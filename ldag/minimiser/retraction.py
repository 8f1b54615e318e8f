"""From a step in the tangent space to the next point."""

import numpy as np

from ldag.arrays import Array
from ldag.minimiser.free_energy import Point, evaluate, measure
from ldag.minimiser.tangent import Tangent
from ldag.system.problem import Problem

MOST_CORRECTIONS = 6


def moved(tangent: Tangent, step: Array, accuracy: float) -> Point | None:
    """f after the step, with the lattice solved to this accuracy. None if that fails.

    Second-order corrections keep the constraints at their first-order values. Without them the penalty would
    refuse every long step (the Maratos effect).
    """
    problem, point, expansion = tangent.problem, tangent.point, tangent.expansion
    C, change = expansion.constraints, tangent.jacobian(step)
    inverse = C @ np.linalg.inv(problem.system.scale * np.eye(C.shape[1]) + C.T @ tangent.gram @ C)
    c, last = _normalised(problem, point.c + step), np.inf
    y, negligible = (
        measure(problem, c),
        accuracy / 100 * np.sqrt(problem.system.scale * tangent.dot(step, step)),
    )
    for _ in range(MOST_CORRECTIONS):
        error = C.T @ (y - point.y - change)
        if not negligible < np.linalg.norm(error) < last / 2:
            break
        c, last = _normalised(problem, c - tangent.transposed(inverse @ error)), float(np.linalg.norm(error))
        y = measure(problem, c)
    following = evaluate(problem, c, y, expansion.regulariser, expansion.z + expansion.dz @ change, accuracy)
    return following if following is not None and following.lattice.found else None


def _normalised(problem: Problem, c: Array) -> Array:
    return problem.joined([embedding.normalised(flat) for _, embedding, flat in problem.own(c)])
