"""`solve`: check the input, build the system, find its phases and report the lowest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ldag import memory
from ldag.arrays import finite_array, finite_number
from ldag.atom.spin import Spin
from ldag.bands import Bands
from ldag.errors import InputError
from ldag.local.embedding import ANSATZES, embedding
from ldag.models import Model
from ldag.nested.outer import nested_forward, nested_newton
from ldag.parallel import Team, working_team
from ldag.shell import Shell, vector
from ldag.solution import Progress, Solution, Start
from ldag.solvers import valences
from ldag.solvers.cautions import cautions
from ldag.solvers.checks import broken_symmetry
from ldag.solvers.functional import Point
from ldag.solvers.newton import Settings, newton
from ldag.solvers.observables import local_values, solution_of
from ldag.solvers.phases import Method, Search
from ldag.solvers.problem import Shells
from ldag.solvers.sites import SymmetryChoice, System, build_system, spin_type
from ldag.solvers.state import State

METHODS: dict[str, Method] = {
    "newton": newton,
    "nested-newton": nested_newton,
    "nested-forward": nested_forward,
}
# Zero smearing is this kT, in bandwidths. It moves E by about kT²/Z, and keeps a flat band's filling defined.
LEAST_SMEARING = 1e-7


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
    _check_options(method, ansatz, branch, tolerance, max_iterations, threads, symmetry_tolerance)
    _check_shells(bands, shells)
    kT, field = _temperature(bands, smearing), vector("field", field)
    spin = spin_type(bands, shells, field)
    _check_memory(bands, spin, memory_limit)
    start = _checked_start(start.start if isinstance(start, Solution) else start, shells, spin)
    job = _Job(METHODS[method], ansatz, branch, tolerance, max_iterations, memory_limit, progress)
    choice = SymmetryChoice(symmetry, symmetry_tolerance, ansatz == "diagonal")
    with working_team(bands.comm if isinstance(bands, Bands) else None, threads) as team:
        states = job.run(build_system(bands, shells, field, kT, choice, team), start)
        probes = (
            broken_symmetry(states[0]) if str(symmetry).lower() == "auto" and states[0].converged else None
        )
        if probes is not None:
            system = build_system(bands, shells, field, kT, replace(choice, extra_probes=probes), team)
            states = job.run(system, start)
        local = local_values(states[0])
        return solution_of(states, local, job.iterations, smearing == 0, cautions(states[0], local, smearing))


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
                    Progress(stage, self.iterations, residual, point.value + mott_energy, max(Z, 0.0))
                )

        return Settings(self.tolerance, self.max_iterations, report)


def _temperature(bands: Bands | Model, smearing: float) -> float:
    smearing = finite_number("smearing", smearing)
    if isinstance(bands, Model) and smearing >= 0:
        return max(smearing, LEAST_SMEARING * float(bands.half_bandwidth.max()))
    if smearing < 1e-6:
        raise InputError(
            f"smearing is {smearing:g}: a mesh of k-points needs at least 1e-6, and usually 0.02 to 0.1 eV"
        )
    return smearing


def _check_options(
    method: str,
    ansatz: str,
    branch: str,
    tolerance: float,
    max_iterations: int,
    threads: int,
    noise: float | None,
) -> None:
    for name, value, known in (
        ("method", method, METHODS),
        ("ansatz", ansatz, ANSATZES),
        ("branch", branch, ("lowest", "follow")),
    ):
        if value not in known:
            raise InputError(f"{name} is {value!r}: use one of {', '.join(known)}")
    if not 0 < finite_number("tolerance", tolerance) < 1:
        raise InputError("tolerance must lie between 0 and 1")
    if noise is not None and finite_number("symmetry_tolerance", noise) < 0:
        raise InputError("symmetry_tolerance must not be negative")
    for name, count in (("max_iterations", max_iterations), ("threads", threads)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} must be a whole number, at least 1")


def _check_shells(bands: Bands | Model, shells: Sequence[Shell]) -> None:
    if not isinstance(bands, Bands | Model):
        raise InputError("bands must be ldag.Bands, or a model from ldag.bethe or ldag.cubic")
    if not shells or not all(isinstance(shell, Shell) for shell in shells):
        raise InputError("shells must be a list of one or more ldag.Shell")
    owners: dict[int, int] = {}
    for i, shell in enumerate(shells):
        for orbital in shell.orbitals:
            if not 0 <= orbital < bands.orbital_count:
                raise InputError(
                    f"orbitals of shells[{i}] lists {orbital}: the bands have 0 to {bands.orbital_count - 1}"
                )
            if owners.setdefault(orbital, i) != i:
                raise InputError(
                    f"orbitals of shells[{owners[orbital]}] and shells[{i}] both list {orbital}: drop one"
                )


def _check_memory(bands: Bands | Model, spin: Spin, limit: float | None) -> None:
    if isinstance(bands, Bands):
        channels, count, size = bands.eigenvalues.shape
        growth = (
            1 if bands.spinors else {Spin.DEGENERATE: 1, Spin.COLLINEAR: 2, Spin.SPINOR: 4}[spin] / channels
        )
        needed = 7 * 16 * growth * channels * count * size**2
        largest = max(Team(bands.comm).gather(needed))
        memory.require(
            largest,
            f"a mesh of {count} k-points and {size} bands",
            "use a coarser kmesh or fewer bands",
            limit,
        )


def _checked_start(start: Start | None, shells: Sequence[Shell], spin: Spin) -> Start | None:
    """None too if the start has another type of spin: it would hold the moments at zero."""
    if start is None:
        return None
    if not isinstance(start, Start) or not len(start.R) == len(start.shifts) == len(shells):
        raise InputError(f"start must be an earlier solution with {len(shells)} shells, as this problem has")
    usable = True
    for i, (shell, *matrices) in enumerate(zip(shells, start.R, start.shifts, strict=True)):
        M, shapes = len(shell.orbitals), {finite_array("start", matrix).shape for matrix in matrices}
        kinds = {Spin.DEGENERATE: (1, M, M), Spin.COLLINEAR: (2, M, M), Spin.SPINOR: (1, 2 * M, 2 * M)}
        if len(shapes) != 1 or not shapes <= set(kinds.values()):
            raise InputError(
                f"start does not fit shell {i + 1}, which has {M} orbitals: restart from the same shells"
            )
        usable &= shapes == {kinds[spin]}
    return start if usable else None
