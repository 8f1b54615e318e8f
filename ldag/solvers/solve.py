"""`solve`: check the input, build the system, find its phases and report the lowest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ldag.bands import Bands
from ldag.local.embedding import embedding
from ldag.models import Model
from ldag.parallel import working_team
from ldag.shell import Shell, vector
from ldag.solution import Progress, Solution, Start
from ldag.solvers import valences
from ldag.solvers.arguments import (
    METHODS,
    check_memory,
    check_options,
    check_shells,
    checked_start,
    temperature,
)
from ldag.solvers.broken_symmetry import broken_symmetry
from ldag.solvers.cautions import cautions
from ldag.solvers.functional import Point
from ldag.solvers.newton import Settings
from ldag.solvers.observables import local_values, solution_of
from ldag.solvers.phases import Method, Search
from ldag.solvers.problem import Shells
from ldag.solvers.sites import SymmetryChoice, System, build_system, spin_type
from ldag.solvers.state import State


def solve(
    bands: Bands | Model,
    shells: Sequence[Shell],
    *,
    smearing: float,
    start: Solution | Start | None = None,
    method: str = "newton",
    ansatz: str = "full",
    symmetry: str | ArrayLike = "auto",
    symmetry_tolerance: float | None = None,
    field: ArrayLike = 0.0,
    branch: str = "lowest",
    tolerance: float = 1e-9,
    max_iterations: int = 200,
    threads: int = 1,
    memory_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Solve the Gutzwiller problem of `shells` on `bands`. Check `converged` on the result.

    smearing: kT of a Fermi function. It may be 0 for a `Model`.
    start: an earlier solution, or its `start`.
    method: "newton", or the nested schemes "nested-newton" and "nested-forward".
    ansatz: "full", "simplified" (the eigenspaces of H_int) or "diagonal".
    symmetry: "auto", "none", the name of a point group, or its matrices.
    symmetry_tolerance: how much asymmetry of the bands, in eV, is averaged away as noise.
    field: the Zeeman energy μB·B, along z or as a vector. The moment turns towards it.
    branch: "lowest", or "follow" to stay on the branch of `start` even where it is not the lowest.
    tolerance, max_iterations: for the residual of each descent.
    memory_limit: in bytes, 4 GB by default.
    """
    shells = [shells] if isinstance(shells, Shell) else list(shells)
    check_options(method, ansatz, branch, tolerance, max_iterations, threads, symmetry_tolerance)
    check_shells(bands, shells)
    kT, field = temperature(bands, smearing), vector("field", field)
    spin = spin_type(bands, shells, field)
    check_memory(bands, spin, memory_limit)
    start = checked_start(start.start if isinstance(start, Solution) else start, shells, spin)
    job = _Job(METHODS[method], ansatz, branch, tolerance, max_iterations, memory_limit, progress)
    choice = SymmetryChoice(symmetry, symmetry_tolerance, ansatz == "diagonal")
    with working_team(bands.comm if isinstance(bands, Bands) else None, threads) as team:

        def states_of(shells: Sequence[Shell]) -> list[State]:
            states = job.run(build_system(bands, shells, field, kT, choice, team), start)
            probes = broken_symmetry(states[0]) if str(symmetry).lower() == "auto" else None
            if probes is None:
                return states
            return job.run(
                build_system(bands, shells, field, kT, replace(choice, extra_probes=probes), team), start
            )

        states = states_of(shells)
        local = local_values(states[0])
        warnings = cautions(states, local, smearing)
        # The order that was asked for is returned even if it is metastable, but then not in silence.
        if start is None and states[0].converged and any(shell.moment is not None for shell in shells):
            job.stage = "without moment"
            plain = states_of([replace(shell, moment=None) for shell in shells])[0]
            if plain.undercuts(states[0]):
                states.append(plain)
                warnings.append("this magnetic state is metastable: without `moment` there is a lower one")
        return solution_of(states, local, job.iterations, smearing == 0, warnings)


@dataclass
class _Job:
    """The options of one solve, and its count of iterations."""

    method: Method
    ansatz: str
    branch: str
    tolerance: float
    max_iterations: int
    memory_limit: float | None
    progress: Callable[[Progress], None] | None
    iterations: int = 0
    stage: str = ""  # shown in place of each descent's own name

    def run(self, system: System, start: Start | None) -> list[State]:
        """Search for the phases, widening the valence windows while any state has weight at an edge."""
        sites, limit = system.sites, self.memory_limit
        windows = {i: valences.first_window(site, limit) for i, site in enumerate(sites) if not site.is_free}
        while True:
            search = Search(system, self._shells(system, windows), self.method, self._settings)
            states = (
                search.followed(start)
                if start is not None and self.branch == "follow"
                else search.lowest(start)
            )
            if all(len(window) > sites[i].group.modes for i, window in windows.items()):
                return states
            found = [local_values(state) for state in states]
            edges = {i: np.max([local[i].edges for local in found], axis=0) for i in windows}
            wider = {i: valences.widened(sites[i], window, edges[i], limit) for i, window in windows.items()}
            if wider == windows:
                return states
            windows = wider

    def _shells(self, system: System, windows: dict[int, range]) -> Shells:
        team, built = system.team if len(windows) > 1 else replace(system.team, comm=None), {}
        for place, (i, window) in enumerate(windows.items()):
            if team.owns(place):
                site = system.sites[i]
                built[i] = embedding(
                    site.group, site.tensor, site.levels, site.shell.orbital_shapes(), window, self.ansatz
                )
        return Shells(built, team, self.ansatz == "full")

    def _settings(self, stage: str, mott_energy: float) -> Settings:
        def report(point: Point, residual: float) -> None:
            self.iterations += 1
            if self.progress is not None:
                Z = min(float(site.partial_weights.min(initial=1.0)) for site in point.sites)
                self.progress(
                    Progress(
                        self.stage or stage, self.iterations, residual, point.value + mott_energy, max(Z, 0.0)
                    )
                )

        return Settings(self.tolerance, self.max_iterations, report)
