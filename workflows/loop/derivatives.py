"""Forces and stress of a converged crystal: analytic, or else by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ldag import InputError
from ldag.interfaces.engine import Derivatives, NoDerivatives
from ldag.workflows.input import Input
from ldag.workflows.loop import finite_differences
from ldag.workflows.loop.crystal import (
    DISTORTION,
    ROUGH_WINDOW,
    CrystalRun,
    dft_table,
    leaves_symmetry_open,
    on_grid,
    solve_crystal,
    solver_options,
)
from ldag.workflows.loop.steps import gutzwiller_step
from ldag.workflows.loop.window_gradient import derivatives_of
from ldag.workflows.results.report import Log

if TYPE_CHECKING:
    from ase import Atoms

GPA = 1 / 160.21766208  # in eV/Å³
_LARGE_PULAY_PRESSURE = 1.0 * GPA  # half a percent of the volume, for a usual bulk modulus


def converged_run(
    input: Input, atoms: Atoms, previous: CrystalRun | None, log: Log, **options: Any
) -> CrystalRun:
    """The loop on one of a series of structures, or ASE's `SCFError`. `options` are `solve_crystal`'s.

    It goes on where the solver has averaged a real distortion away. Its `input` then serves the next one.
    """
    run = _converged(input, atoms, previous, log, **options)
    averaged = max(shell.symmetry_averaged for shell in run.loop.solution.shells)
    if not (leaves_symmetry_open(input) and averaged > DISTORTION):
        return run
    log(f"the structure splits a shell by {averaged:.2g} eV; going on with symmetry_tolerance = {DISTORTION}")
    finer = replace(run.input, solver=run.input.solver | {"symmetry_tolerance": DISTORTION})
    return _converged(finer, atoms, run, log)


def _converged(
    input: Input, atoms: Atoms, previous: CrystalRun | None, log: Log, **options: Any
) -> CrystalRun:
    from ase.calculators.calculator import SCFError

    run = solve_crystal(input, atoms, previous=previous, with_dft=False, log=log, **options)
    if not run.loop.converged:
        raise SCFError("; ".join(run.warnings))
    return run


@dataclass(frozen=True, eq=False)
class CrystalDerivatives:
    """Each is computed when it is first asked for. `warn` hears of finite differences before they start."""

    run: CrystalRun
    log: Log
    warn: Log

    @cached_property
    def analytic(self) -> Derivatives | NoDerivatives:
        """Or the reason why there are none."""
        run, table = self.run, dft_table(self.run.input)
        step = gutzwiller_step(
            run.engine, run.engine.shells, table.smearing, solver_options(run.input, run.engine)
        )
        try:
            found = derivatives_of(run.engine, step, run.loop.solution, table.density_tolerance)
        except (NoDerivatives, InputError) as reason:  # A refusal must not cost the converged loop.
            return NoDerivatives(str(reason))
        for warning in found.warnings:
            self.warn(warning)
        return found

    @cached_property
    def forces(self) -> np.ndarray:
        if isinstance(self.analytic, Derivatives):
            return self.analytic.forces
        return self._differences("forces come", finite_differences.forces)

    @cached_property
    def stress(self) -> np.ndarray:
        if isinstance(self.analytic, Derivatives) and self.analytic.stress is not None:
            return self.analytic.stress
        return self._differences("stress comes", finite_differences.stress)

    @property
    def pulay_pressure(self) -> float | None:
        """Finite differences are taken at a fixed cutoff, and miss none."""
        return self.analytic.pulay_pressure if isinstance(self.analytic, Derivatives) else None

    @property
    def stress_warnings(self) -> list[str]:
        if (pressure := self.pulay_pressure or 0.0) < _LARGE_PULAY_PRESSURE:
            return []
        return [
            f"the stress keeps the plane waves fixed, and at this cutoff misses roughly {pressure / GPA:.1f} "
            "GPa of pressure, so cells come out too small; raise cutoff"
        ]

    def _differences(self, subject: str, derivative: Callable[..., np.ndarray]) -> np.ndarray:
        run = self.run
        reason = self.analytic if isinstance(self.analytic, NoDerivatives) else "the DFT engine gives none"
        self.warn(f"the {subject} from finite differences, at two loops for each coordinate, since {reason}")
        if run.engine.cuts_bands:
            self.warn(ROUGH_WINDOW)
        # The free energy jumps where another phase takes over.
        input = replace(on_grid(run.input, run.engine.grid), solver=run.input.solver | {"branch": "follow"})

        def free_energy(nearby: Atoms) -> float:
            return _converged(input, nearby, run, self.log).loop.free_energy

        return derivative(run.engine.orbitals.atoms, run.engine.symmetry, free_energy)


def reported(run: CrystalRun, log: Log | None) -> tuple[dict[str, Any], list[str]]:
    """What `ldag run` adds to its result, and its warnings. It takes finite differences only on request."""
    from ase.calculators.calculator import SCFError

    wanted, warnings = dft_table(run.input).forces, list[str]()
    say: Log = log if log and run.engine.is_first_rank else lambda line: None
    if wanted is False or not run.loop.converged:
        return {}, []

    def warn(warning: str) -> None:
        warnings.append(warning)
        say(f"warning: {warning}")

    say("forces and stress follow; forces = false in [dft] leaves them out")
    found = CrystalDerivatives(run, say, warn)
    if isinstance(found.analytic, NoDerivatives) and not wanted:
        remedy = "set forces = true in [dft] for finite differences"
        return {"forces_note": f"There are no forces, since {found.analytic}; {remedy}"}, []
    try:
        numbers = {"forces": found.forces.tolist(), "stress": (found.stress / GPA).tolist()}
    except (SCFError, InputError) as error:
        return {"converged": False}, [f"there are no forces: for a displaced structure, {error}"]
    return numbers | {"pulay_pressure": found.pulay_pressure and found.pulay_pressure / GPA}, warnings
