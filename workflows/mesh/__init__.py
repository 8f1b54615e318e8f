"""Converging the mesh of a Wannier90 run that names neither a smearing nor a kmesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ldag import Progress, Solution, Start
from ldag.workflows.mesh.errors import MeshErrors, errors_of
from ldag.workflows.mesh.interpolant import Interpolant, interpolant_of
from ldag.workflows.problem import Problem
from ldag.workflows.results.report import Log
from ldag.workflows.results.result import Result


def solve_problem(
    problem: Problem,
    start: Start | None = None,
    progress: Callable[[Progress], None] | None = None,
    log: Log | None = None,
    **options: Any,
) -> Result:
    """On the problem's own k-points, or on as many as it takes if the input leaves that to ldag."""
    interpolant = interpolant_of(problem)
    if isinstance(interpolant, Interpolant):
        return interpolant.result(*refine(interpolant, start, progress, log, **options))
    solution = problem.solve(start, progress, **options)
    extra = {} if interpolant is None else {"warnings": [interpolant]}
    return Result(problem.input, solution, problem.material, problem.sites, extra)


def refine(
    interpolant: Interpolant,
    start: Start | None = None,
    progress: Callable[[Progress], None] | None = None,
    log: Log | None = None,
    **options: Any,
) -> tuple[Problem, Solution, MeshErrors | None]:
    """The problem on the last of a rising series of meshes, its solution, and how far that may be off."""
    solutions: list[Solution] = []
    errors, iterations, failures, is_settled = None, 0, 0, False
    for mesh in interpolant.meshes():
        if log:
            log(f"Mesh {' x '.join(map(str, mesh))}")
        problem = interpolant.on(mesh)
        solution = problem.solve(start, progress, **options)
        iterations += solution.iterations
        if not solution.converged:
            # A coarse mesh may be at fault, but hardly two in a row.
            errors, failures = None, failures + 1
            if failures == 2:
                break
            continue
        errors, failures = errors_of(solution, solutions), 0
        if len(solutions) >= 2 and errors is not None:
            # At a van Hove point the density of states never settles, so it gets one more mesh at most.
            was_settled, is_settled = is_settled, replace(errors, density_of_states=0.0).within(1)
            if errors.within(1) or (is_settled and (was_settled or interpolant.is_costly(mesh))):
                break
        # Only a search from the beginning tells that a lower state exists, and the last mesh must tell it.
        if all(other.total_energy > solution.energy.total for other in solution.other_phases):
            start = solution.start
        solutions = [*solutions[-1:], replace(solution, _density_matrix=lambda: None)]
    return problem, replace(solution, iterations=iterations), errors
