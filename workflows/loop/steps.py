"""The charge loop: bands from a DFT code, the Gutzwiller step, and γ_k back, until the density settles."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import ldag
from ldag import Bands, InputError, Shell, Solution
from ldag.interfaces.engine import Engine
from ldag.interfaces.material.spinors import in_dft_spins
from ldag.parallel import Team
from ldag.workflows.input.dft import DENSITY_TOLERANCE, MAX_STEPS
from ldag.workflows.loop.rival_phases import RivalPhases

_FAILURES_IN_A_ROW = 3


@dataclass(frozen=True)
class LoopStep:
    """One pass through the loop. Its `str` is a line of progress."""

    number: int
    total_energy: float  # eV, of the whole crystal
    free_energy: float
    density_change: float
    Z: list[list[float]]  # [shell][lowest, highest]
    solved: bool  # whether the Gutzwiller step converged
    dft_seconds: float  # of this process's CPU time
    gutzwiller_seconds: float

    def __str__(self) -> str:
        ranges = dict.fromkeys("-".join(dict.fromkeys(f"{z:.4f}" for z in ends)) for ends in self.Z)
        line = (
            step_line("step", self.number, self.free_energy, self.density_change)
            + "   Z "
            + ", ".join(ranges)
        )
        return line if self.solved else line + "   (the Gutzwiller step did not converge)"


@dataclass(frozen=True, eq=False)
class LoopResult:
    """The last solution, and the steps that led to it."""

    converged: bool
    solution: Solution
    steps: tuple[LoopStep, ...]
    warnings: tuple[str, ...]  # beyond the solution's

    @property
    def total_energy(self) -> float:
        return self.steps[-1].total_energy

    @property
    def free_energy(self) -> float:
        return self.steps[-1].free_energy


def charge_loop(
    engine: Engine,
    shells: Sequence[Shell],
    *,
    smearing: float,
    density_tolerance: float = DENSITY_TOLERANCE,
    max_steps: int = MAX_STEPS,
    start: Any = None,
    progress: Callable[[LoopStep], None] | None = None,
    **solver: Any,
) -> LoopResult:
    """Alternate `engine` and `ldag.solve`, which gets the other keywords, until the density has converged."""
    if max_steps < 1:
        raise InputError(f"max_steps = {max_steps} must be 1 or more")
    for result in loop_steps(engine, shells, smearing, density_tolerance, max_steps, start, solver):
        if progress:
            progress(result.steps[-1])
    return result


def loop_steps(
    engine: Engine,
    shells: Sequence[Shell],
    smearing: float,
    density_tolerance: float,
    max_steps: int,
    start: Any,
    solver: dict[str, Any],
    earlier: Sequence[LoopStep] = (),
) -> Iterator[LoopResult]:
    """Yield the result so far after each of at most `max_steps` steps, counting on from `earlier` ones."""
    steps, failures, rivals = tuple(earlier), 0, RivalPhases()
    for _ in range(max_steps):
        began = time.process_time()
        bands = engine.bands()
        solving = time.process_time()
        options = solver | {"branch": "follow"} if rivals.following else solver
        solution = ldag.solve(bands, shells, smearing=smearing, start=rivals.start or start, **options)
        spins, _, size = bands.eigenvalues.shape
        density_matrix = in_dft_spins(np.asarray(solution.density_matrix), spins, size)
        gutzwiller_seconds = time.process_time() - solving
        report = engine.update(density_matrix)
        if not np.isfinite([report.energy, report.density_change, report.smearing_energy]).all():
            raise InputError(f"the DFT code's report of step {len(steps) + 1} is not finite: {report}")

        outside_window = report.energy - _band_energy(bands, density_matrix)
        step = LoopStep(
            number=len(steps) + 1,
            total_energy=float(outside_window + solution.energy.total),
            free_energy=float(outside_window + solution.energy.free + report.smearing_energy),
            density_change=float(report.density_change),
            Z=[[float(np.min(shell.Z)), float(np.max(shell.Z))] for shell in solution.shells],
            solved=bool(solution.converged),
            dft_seconds=time.process_time() - began - gutzwiller_seconds,
            gutzwiller_seconds=gutzwiller_seconds,
        )
        steps += (step,)
        settled = abs(step.density_change) < density_tolerance
        converged = step.solved and rivals.is_final(solution, step.total_energy, settled)
        yield LoopResult(converged, solution, steps, rivals.warnings)
        failures = 0 if step.solved else failures + 1
        if converged or failures == _FAILURES_IN_A_ROW:
            return


def step_line(kind: str, number: int, free_energy: float, density_change: float) -> str:
    return f"{kind:4} {number:3}   free energy {free_energy:13.6f} eV   density change {density_change:.1e}"


def _band_energy(bands: Bands, density_matrix: np.ndarray) -> float:
    """Σ w Tr(ε γ), over both spins."""
    energy = (
        bands.degeneracy * np.einsum("k,skn,sknn->", bands.weights, bands.eigenvalues, density_matrix).real
    )
    return float(Team(bands.comm).sum(np.asarray(energy)))
