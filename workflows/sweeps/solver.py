"""From a value of the swept number to a solved point."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError, Start
from ldag.parallel import Team
from ldag.workflows.mesh.shared import SharedMesh
from ldag.workflows.problem import Problem, build_problem
from ldag.workflows.sweeps.parameter import Parameter
from ldag.workflows.sweeps.points import Point


class PointSolver:
    """Solves the input at any value, and reads the bands again only when the value changes them."""

    def __init__(self, parameter: Parameter, grid: tuple[float, ...], hysteresis: bool, comm: Any) -> None:
        self.parameter, self.comm = parameter, comm  # The ranks of `comm` share each point.
        self.problem: Problem | None = None
        self.latest = Start((), ())  # The only one that keeps its φ, which may be large.
        inputs = {value: parameter.input_at(value) for value in grid}  # Refuse a bad value before any work.
        self.mesh = SharedMesh([inputs[value] for value in sorted(inputs)], comm)
        if parameter.input.bands:
            for value in (max(grid), min(grid), grid[0]):
                self.problem = build_problem(inputs[value], self.problem, comm)
        elif hysteresis:
            raise InputError(
                f"{parameter.input.name}: hysteresis needs [bands]; sweep [dft] one way at a time"
            )

    def solve(self, value: float, start: Start | None, follow: bool) -> Point:
        input = self.parameter.input_at(value)
        if input.dft:
            from ldag.workflows.loop.dft import run_dft

            result = run_dft(input)
        else:
            self.problem = problem = build_problem(input, self.problem, self.comm)
            options = {"branch": "follow"} if follow else {}
            if start is not None and start.R is self.latest.R:
                start = self.latest
            result = self.mesh.solve(problem, start, **options)
        solution = result.solution
        self.latest = solution.start
        start = Start(solution.start.R, solution.start.shifts)
        return Point(value, result.to_dict(), start, tuple(shell.density for shell in solution.shells))

    def fingerprint(self, *settings: object) -> str:
        """Differs whenever the points would: with the input, the sweep's settings or the data."""
        parameter, problem = self.parameter, self.problem
        described = [parameter.input.tables, parameter.key, parameter.ratios, settings]
        digest = hashlib.sha256(json.dumps(described, default=str).encode())
        if problem and problem.material:
            bands = problem.material.bands
            for array in (bands.eigenvalues, bands.weights, bands.projectors, np.array(bands.electrons)):
                digest.update(array.tobytes())
        structure = parameter.input.dft.structure if parameter.input.dft else None
        for file in (structure, *(shell.tensor for shell in parameter.input.shells)):
            if isinstance(file, Path) and file.is_file():
                digest.update(file.read_bytes())
        return "".join(Team(self.comm).gather(digest.hexdigest()))
