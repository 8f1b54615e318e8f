"""What a solve returns. Shell matrices are [channel, orbital, orbital], in the input's orbitals."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ldag.arrays import Array, dagger
from ldag.display import brief


@dataclass(frozen=True)
class Progress:
    """One iteration, as passed to the `progress` callback."""

    stage: str
    iteration: int
    residual: float
    free_energy: float
    smallest_Z: float


@brief()
@dataclass(frozen=True)
class Energy:
    """total = band + interaction − double_counting, and free = total − kT × the quasiparticles' entropy."""

    total: float
    free: float
    band: float
    interaction: float
    double_counting: float


@brief()
@dataclass(frozen=True)
class Multiplet:
    """One level of the isolated shell, and the probability of finding the shell in it."""

    electrons: int
    energy: float  # above the lowest level with as many electrons
    degeneracy: int
    spin_squared: float
    weight: float
    term: str  # such as "3T" or "2F5/2", as far as S, L and J are good quantum numbers


@brief()
@dataclass(frozen=True)
class OtherPhase:
    """A solution that coexists with the one returned."""

    phases: tuple[str, ...]  # one for each shell
    total_energy: float
    smallest_Z: float


@brief()
@dataclass(frozen=True, eq=False)
class Start:
    """Where to restart: R and λ − l of each shell, which do not depend on the zero of energy."""

    R: tuple[Array, ...]
    shifts: tuple[Array, ...]
    # φ itself, kept only in memory. It saves an eigenproblem, and is ignored if the basis has changed.
    _amplitudes: Any = field(default=None, init=False, repr=False)


@brief("phase", "electrons", "Z")
@dataclass(frozen=True, eq=False)
class ShellSolution:
    R: Array
    levels: Array  # λ
    crystal_field: Array  # l
    quasiparticle_density: Array  # Δ
    density: Array  # γ_cc
    electrons: float
    spin_squared: float
    moment: Array  # ⟨2S⟩ in μB, [3]
    orbital_moment: Array | None  # ⟨L⟩, [3], where the orbitals are known
    phase: str
    variational_dimension: int
    valences: Array  # the probability of 0, 1, … 2M electrons
    edge_weight: float  # the probability at the cut ends of the valence window
    symmetry_averaged: float  # the largest asymmetry of the data that was averaged away, in eV
    equivalent_to: int | None  # the shell, from 0, whose solution this one shares
    _multiplets: Callable[[], tuple[Multiplet, ...]] = field(repr=False)

    @cached_property
    def multiplets(self) -> tuple[Multiplet, ...]:
        """The atomic levels that carry weight, the likeliest first."""
        return self._multiplets()

    @property
    def Z(self) -> Array:
        """The diagonal of R R†, [channel, orbital]."""
        return np.einsum("caa->ca", self.R @ dagger(self.R)).real

    @property
    def occupations(self) -> Array:
        """The diagonal of γ_cc, [channel, orbital]."""
        return np.einsum("caa->ca", self.density).real

    def to_dict(self) -> dict[str, Any]:
        return {
            "Z": self.Z.tolist(),
            "occupations": self.occupations.tolist(),
            "electrons": self.electrons,
            "spin_squared": self.spin_squared,
            "variational_dimension": self.variational_dimension,
            "phase": self.phase,
            "mass_enhancement": [[1 / z if z > 0 else None for z in row] for row in self.Z.tolist()],
            "moment": self.moment.tolist(),
            "orbital_moment": None if self.orbital_moment is None else self.orbital_moment.tolist(),
            "valences": self.valences.tolist(),
            "edge_weight": self.edge_weight,
            "symmetry_averaged": self.symmetry_averaged,
            "equivalent_to": None if self.equivalent_to is None else self.equivalent_to + 1,
        }


@brief("converged", "stable", "energy.total", "shells")
@dataclass(frozen=True, eq=False)
class Solution:
    converged: bool
    iterations: int
    residual: float
    stable: bool  # a minimum, and not a saddle
    chemical_potential: float
    energy: Energy
    shells: tuple[ShellSolution, ...]
    moment: Array  # the spin moment of all the bands in μB, [3]
    density_of_states: float  # of the quasiparticles at μ, per eV and cell, both spins
    warnings: tuple[str, ...]
    other_phases: tuple[OtherPhase, ...]
    start: Start
    _density_matrix: Callable[[], Array | None] = field(repr=False)

    @cached_property
    def density_matrix(self) -> Array | None:
        """γ_k[spin, k, band, band] in the Kohn–Sham basis, for this rank's k-points. None for a `Model`."""
        return self._density_matrix()

    @property
    def specific_heat_coefficient(self) -> float:
        """γ = π² k² N(μ)/3 in mJ/(K² mol of cells), for energies in eV."""
        return 2.357141 * self.density_of_states

    def to_dict(self) -> dict[str, Any]:
        """The numbers as plain Python values, fit for JSON. Shells are counted from 1 here."""
        return {
            "converged": self.converged,
            "iterations": self.iterations,
            "residual": self.residual,
            "stable": self.stable,
            "chemical_potential": self.chemical_potential,
            "energy": asdict(self.energy),
            "moment": self.moment.tolist(),
            "density_of_states": self.density_of_states,
            "specific_heat_coefficient": self.specific_heat_coefficient,
            "shells": [shell.to_dict() for shell in self.shells],
            "other_phases": [asdict(other) | {"phases": list(other.phases)} for other in self.other_phases],
            "warnings": list(self.warnings),
        }
