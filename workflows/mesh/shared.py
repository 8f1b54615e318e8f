"""One mesh for all the points of a sweep, so that its curves are smooth."""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ldag import Start
from ldag.workflows.input import Input
from ldag.workflows.mesh import refine, solve_problem
from ldag.workflows.mesh.errors import MeshErrors
from ldag.workflows.mesh.interpolant import Interpolant, interpolant_of
from ldag.workflows.problem import Problem, build_problem
from ldag.workflows.results.result import Result


@dataclass(eq=False)
class SharedMesh:
    inputs: Sequence[Input]  # in the order of the swept value
    comm: Any
    _last: tuple[Interpolant, Problem] | None = field(default=None, init=False)

    def solve(self, problem: Problem, start: Start | None, **options: Any) -> Result:
        if self._chosen is None:
            return solve_problem(problem, start, **options)
        mesh, errors = self._chosen
        if self._last is None or self._last[0].material is not problem.material:
            found = interpolant_of(problem)
            if not isinstance(found, Interpolant):
                return solve_problem(problem, start, **options)
            self._last = found, found.on(mesh)
        interpolant = replace(self._last[0], problem=problem)
        fine = replace(self._last[1], input=problem.input, shells=problem.shells, sites=problem.sites)
        return interpolant.result(fine, fine.solve(start, None, **options), errors)

    def description(self) -> str | None:
        if self._chosen is None:
            return None
        mesh, errors = self._chosen
        tested = f", which at the ends and the middle of the sweep gives {errors}" if errors else ""
        return f"Mesh {' x '.join(map(str, mesh))}{tested}"

    @cached_property
    def _chosen(self) -> tuple[tuple[int, ...], MeshErrors | None] | None:
        """The finest mesh that the ends and the middle of the sweep need, and their largest errors."""
        problem, meshes, errors = None, [], []
        for index in sorted({0, len(self.inputs) // 2, len(self.inputs) - 1}):
            input = self.inputs[index]
            if input.bands and input.bands.leaves_mesh_open:
                problem = build_problem(input, problem, self.comm)
                if isinstance(interpolant := interpolant_of(problem), Interpolant):
                    solved, _, own = refine(interpolant)
                    meshes.append(solved.kmesh or ())
                    errors += [astuple(own)] if own else []
        if not meshes:
            return None
        return max(meshes, key=math.prod), MeshErrors(*np.max(errors, axis=0).tolist()) if errors else None
