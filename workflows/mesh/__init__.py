"""Converging the mesh of a Wannier90 run that names neither a smearing nor a kmesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ldag import Progress, Solution, Start
from ldag.workflows.mesh.errors import MeshErrors, errors_of
from ldag.workflows.mesh.interpolant import Interpolant, interpolant_of
from ldag.workflows.problem import Problem
from ldag.workflows.results.report import Log
from ldag.workflows.results.result import Result

_CLOSE_RIVAL = 0.02  # eV for each shell: more than a finer mesh moves one state against another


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
    errors, iterations, failures, is_settled, searched = None, 0, 0, False, None
    for mesh in interpolant.meshes():
        if log:
            log(f"Mesh {' x '.join(map(str, mesh))}")
        problem = interpolant.on(mesh)
        followed = None
        if searched and interpolant.is_too_long(mesh, searched.iterations):
            followed = _followed(problem, searched, solutions[-1], progress, options)
        solution = followed or problem.solve(start, progress, **options)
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
        searched = searched if followed else replace(solution, _density_matrix=lambda: None)
        if all(other.total_energy > solution.energy.total for other in solution.other_phases):
            start = solution.start
        solutions = [*solutions[-1:], replace(solution, _density_matrix=lambda: None)]
    return problem, replace(solution, iterations=iterations), errors


def _followed(
    problem: Problem,
    searched: Solution,
    last: Solution,
    progress: Callable[[Progress], None] | None,
    options: dict[str, Any],
) -> Solution | None:
    """The `last` state on a finer mesh, with the rivals that were `searched` on a coarser one.

    None where a new search might choose another state.
    """
    margins = np.array([other.total_energy - searched.energy.total for other in searched.other_phases])
    is_metal = all(shell.phase == "metal" for shell in searched.shells)
    if not (searched.stable and is_metal) or (np.abs(margins) < _CLOSE_RIVAL * len(searched.shells)).any():
        return None
    found = problem.solve(last.start, progress, **options | {"branch": "follow"})
    # A state that was preferred to a lower one may be a minimum only under the search's constraints.
    is_sound = found.stable or (margins < 0).any()
    if not (found.converged and is_sound and all(shell.phase == "metal" for shell in found.shells)):
        return None
    return replace(
        found,
        stable=True,
        warnings=found.warnings if found.stable and not (margins < 0).any() else searched.warnings,
        other_phases=tuple(
            replace(other, total_energy=found.energy.total + margin)
            for other, margin in zip(searched.other_phases, margins.tolist(), strict=True)
        ),
    )
