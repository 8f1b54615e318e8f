"""One crystal from its atoms to its self-consistent energy: plain DFT with GPAW, then the charge loop."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ldag import InputError, Shell, Start
from ldag.interfaces.engine import EngineReport
from ldag.interfaces.gpaw_engine import GPAWEngine
from ldag.interfaces.site_orbitals import SiteOrbitals, name_orbitals
from ldag.workflows.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from ldag.workflows.input import Input
from ldag.workflows.input.dft import DFTInput
from ldag.workflows.loop import LoopResult, loop_steps, step_line
from ldag.workflows.problem import build_shells, located
from ldag.workflows.report import Log

if TYPE_CHECKING:
    from ase import Atoms

ROUGH_WINDOW = (
    "the edges of window lie inside bands, so the energy jumps when a state crosses one; "
    "for a smooth energy, give the window as bands = [first, last]"
)
_MOST_DFT_STEPS = 200
DFT_FAILED = f"plain DFT did not converge in {_MOST_DFT_STEPS} steps; try more smearing or another mixer"


@dataclass(frozen=True, eq=False)
class CrystalRun:
    """A finished loop, with what a similar crystal can start from."""

    input: Input
    engine: GPAWEngine
    loop: LoopResult
    dft_free_energy: float | None  # None where a warm start skipped plain DFT
    dft_deformation: tuple[np.ndarray, np.ndarray] | None
    warnings: tuple[str, ...]  # the loop's own

    @property
    def all_warnings(self) -> tuple[str, ...]:
        return (*self.engine.notes, *self.loop.solution.warnings, *self.warnings)

    @property
    def correction(self) -> float | None:
        return None if self.dft_free_energy is None else self.loop.free_energy - self.dft_free_energy


def dft_table(input: Input) -> DFTInput:
    if input.dft is None:
        raise InputError(f"{input.name}: this needs a [dft] table in place of [bands]")
    return input.dft


def on_grid(input: Input, grid: tuple[int, ...]) -> Input:
    """The same input with GPAW's real-space grid fixed, which otherwise jumps as the cell changes."""
    settings = dft_table(input)
    return replace(input, dft=replace(settings, gpaw={**settings.gpaw, "gpts": grid}))


def build_engine(input: Input, atoms: Atoms, near: np.ndarray | None = None) -> GPAWEngine:
    """Name the orbitals, build the shells, and set up GPAW with the symmetry that they leave."""
    settings, moments = dft_table(input), atoms.get_initial_magnetic_moments()
    with located(input.name):
        orbitals = name_orbitals(atoms, [(str(s.atom), str(s.orbitals)) for s in input.shells], near)
    shells = build_shells(input.shells, orbitals.material())[0]
    spinpol = bool(moments.any()) if settings.spinpol is None else settings.spinpol
    if not spinpol:
        shells = _with_moments_of_atoms(shells, orbitals, moments)
    vectors: list[Any] = [
        input.solver.get("field"),
        *(shell.moment for shell in shells),
        *(moments if spinpol else ()),
    ]
    spinors = any(np.ndim(vector) for vector in vectors) or any(shell.spin_orbit for shell in shells)
    if spinors and spinpol:
        raise InputError(
            f"{input.name}: the spin-polarised GPAW engine is collinear, so it takes no spin_orbit and no "
            "vector as a moment or field; set spinpol = false in [dft], and the shells carry the magnetism"
        )
    # Spinors, and a solver that may break the symmetry, need the whole zone.
    unbroken = not spinors and str(input.solver.get("symmetry")) != "none"
    settings = replace(settings, spinpol=spinpol, symmetry=settings.symmetry and unbroken)
    return GPAWEngine(orbitals, shells, settings, input.solver.get("memory_limit"))


def dft_steps(engine: GPAWEngine, tolerance: float) -> Iterator[EngineReport]:
    for _ in range(_MOST_DFT_STEPS):
        yield (report := engine.dft_step())
        if report.density_change < tolerance:
            return


def solve_crystal(
    input: Input,
    atoms: Atoms,
    *,
    previous: CrystalRun | None = None,
    with_dft: bool = True,
    start: Start | None = None,
    checkpoint: Path | None = None,
    resume: Path | None = None,
    log: Log | None = None,
) -> CrystalRun:
    """Run the loop, from a `previous` one on a similar crystal or from its `checkpoint` if there is one.

    `resume` is a checkpoint to go on from in place of that one.
    Without `with_dft`, a warm start skips plain DFT unless an energy window is measured from it.
    """
    settings = dft_table(input)
    near = None if previous is None else np.array([site.axes for site in previous.engine.orbitals.sites])
    engine = build_engine(input, atoms, near)
    first_rank = engine.comm is None or engine.comm.rank == 0
    say: Log = log if log and first_rank else lambda line: None
    say(engine.summary)
    progress = _resumed(engine, _fingerprint(input, engine), checkpoint, resume, say)

    def keep(**changes: Any) -> None:
        nonlocal progress
        progress = replace(progress, **changes)
        if checkpoint and first_rank:
            write_checkpoint(checkpoint, replace(progress, engine=engine.state()))

    if progress.dft_steps or progress.steps:
        previous = None
    elif previous:
        with_dft, start = with_dft or settings.window is not None, previous.loop.solution.start
        guess = previous.dft_deformation if with_dft else None
        engine.start_from(guess or previous.engine.deformation(), previous.engine)

    dft_deformation, warnings = None, []
    if (with_dft or not previous) and progress.dft_free_energy is None:
        for report in dft_steps(engine, settings.density_tolerance):
            keep(dft_steps=progress.dft_steps + 1)
            say(
                step_line(
                    "DFT", progress.dft_steps, report.energy + report.smearing_energy, report.density_change
                )
            )
        if report.density_change >= settings.density_tolerance:
            warnings.append(DFT_FAILED)
        engine.fix_window()
        dft_deformation = engine.deformation()
        engine.start_from(_shifted(dft_deformation, previous))
        keep(dft_free_energy=None if warnings else report.energy + report.smearing_energy)
    dft_converged = not warnings

    shown: set[str] = set()
    start, limits = progress.start or start, (settings.density_tolerance, settings.max_steps)
    for loop in loop_steps(
        engine, engine.shells, settings.smearing, *limits, start, input.solver, progress.steps
    ):
        keep(steps=loop.steps, start=loop.solution.start if loop.solution.converged else progress.start)
        for note in (note for note in engine.notes if note not in shown):
            say(f"warning: {note}")
        shown.update(engine.notes)
        say(str(loop.steps[-1]))
    if not loop.solution.converged:
        warnings.append("the charge loop stopped because its Gutzwiller steps do not converge")
    elif not loop.converged:
        remedy = "run the same command again to go on" if checkpoint else "raise max_steps"
        warnings.append(f"the density has not converged after {len(loop.steps)} steps; {remedy}")
    loop = replace(loop, converged=loop.converged and dft_converged)
    return CrystalRun(input, engine, loop, progress.dft_free_energy, dft_deformation, tuple(warnings))


def _with_moments_of_atoms(
    shells: Sequence[Shell], orbitals: SiteOrbitals, moments: np.ndarray
) -> list[Shell]:
    """Where a shell has no moment of its own, its share of the atom's initial one starts it."""
    started = []
    for shell in shells:
        atom = orbitals.owners[shell.orbitals[0]]
        share = moments[atom] * len(shell.orbitals) / orbitals.owners.count(atom)
        started.append(replace(shell, moment=share) if shell.moment is None and share.any() else shell)
    return started


def _shifted(
    deformation: tuple[np.ndarray, np.ndarray], previous: CrystalRun | None
) -> tuple[np.ndarray, np.ndarray]:
    """Add to plain DFT's density what the Gutzwiller step added in the previous crystal."""
    if previous is None or previous.dft_deformation is None:
        return deformation
    (smooth, atomic), before, after = deformation, previous.dft_deformation, previous.engine.deformation()
    if before[0].shape != smooth.shape:
        return deformation
    return smooth + after[0] - before[0], atomic + after[1] - before[1]


def _resumed(
    engine: GPAWEngine, fingerprint: str, own: Path | None, asked: Path | None, say: Log
) -> Checkpoint:
    if (path := asked or own) and path.exists():
        stored = read_checkpoint(path)
        if stored.fingerprint == fingerprint:
            engine.restore(stored.engine)
            last = f"step {len(stored.steps)}" if stored.steps else f"DFT step {stored.dft_steps}"
            say(f"resuming from {path}, after {last}")
            return stored
        if asked:
            raise InputError(f"{path}: belongs to another structure or input; leave out --restart")
        say(f"{path} belongs to another input; starting afresh")
    return Checkpoint(fingerprint, {}, 0)


def _fingerprint(input: Input, engine: GPAWEngine) -> str:
    """A digest of all that decides the result. The limits on steps and the tolerances may change."""
    free = (
        "structure",
        "max_steps",
        "density_tolerance",
        "max_iterations",
        "tolerance",
        "threads",
        "memory_limit",
    )
    tables = [vars(engine.settings), input.solver, *input.tables["shell"]]
    settings = [{key: value for key, value in table.items() if key not in free} for table in tables]
    settings[0]["gpaw"] = {key: value for key, value in engine.settings.gpaw.items() if key != "txt"}
    atoms = engine.orbitals.atoms
    arrays = [atoms.numbers, atoms.positions, atoms.cell.array, atoms.get_initial_magnetic_moments()]
    arrays += [shell.interaction.tensor for shell in engine.shells]
    numbers = [(np.round(array, 8) + 0.0).tolist() for array in arrays]
    return hashlib.sha256(json.dumps([settings, numbers], sort_keys=True, default=str).encode()).hexdigest()
