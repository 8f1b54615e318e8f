"""Kohn–Sham bands and projectors: the one value that every DFT code is turned into."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ldag import fermi
from ldag.arrays import Array, dagger, finite_array, finite_number, matrix_function
from ldag.display import brief
from ldag.errors import InputError
from ldag.parallel import Communicator, Team

# An error in S†S up to this is rounding, and is removed. Past it, the columns are other orbitals.
ORTHONORMAL_WITHIN = 0.02


@brief()
@dataclass(frozen=True, eq=False)
class Wedge:
    """The operations that complete an irreducible mesh.

    A zone sum A over projector columns becomes the mean of u A u†, with conj(A) for A where time is reversed.
    """

    rotations: Array  # [operation, orbital, orbital]
    time_reversed: Array  # [operation]

    def __post_init__(self) -> None:
        rotations = finite_array("wedge rotations", self.rotations)
        reversed_ = np.asarray(self.time_reversed, dtype=bool)
        if rotations.ndim != 3 or rotations.shape[1] != rotations.shape[2] or not rotations.size:
            raise InputError("wedge rotations must have the shape [operation, orbital, orbital]")
        if reversed_.shape != rotations.shape[:1]:
            raise InputError("wedge time_reversed must hold one flag for each rotation")
        object.__setattr__(self, "rotations", _orthonormal(rotations, "wedge rotations"))
        object.__setattr__(self, "time_reversed", reversed_)

    def images(self, matrices: Array) -> Array:
        """What each operation makes of matrices[..., orbital, orbital], on a new first axis."""
        return np.stack(
            [
                u @ (matrices.conj() if reverse else matrices) @ dagger(u)
                for u, reverse in zip(self.rotations, self.time_reversed, strict=True)
            ]
        )


@brief("eigenvalues", "orbital_count", "electrons")
@dataclass(frozen=True, eq=False)
class Bands:
    """Eigenvalues ε_k in eV and projectors S_k[n, α] = ⟨ψ_kn|χ_kα⟩ with orthonormal columns.

    With one spin and no spinors, each band holds two electrons. With spinors, a column is 2 × orbital + spin.
    With `comm`, each rank gives its own k-points, and the weights sum to 1 over all ranks.
    """

    eigenvalues: Array  # [spin, k, band]
    projectors: Array  # [spin, k, band, orbital]
    weights: Array  # [k]
    electrons: float
    spinors: bool = False
    band_counts: Array | None = None  # [spin, k]: bands past the count are padding
    kpoints: Array | None = None  # [k, 3], in units of the reciprocal lattice vectors
    wedge: Wedge | None = None
    comm: Communicator | None = None
    exact: bool = field(default=False, kw_only=True)  # a model: no asymmetry in it is noise

    def __post_init__(self) -> None:
        for name, value in _checked(self).items():
            object.__setattr__(self, name, value)
        _check_filling(self)

    @classmethod
    def from_hamiltonian(
        cls, hamiltonian: ArrayLike, weights: ArrayLike, electrons: float, **options: Any
    ) -> "Bands":
        """The bands of hamiltonian[spin, k, orbital, orbital], with every orbital as a projector column."""
        H = finite_array("hamiltonian", hamiltonian)
        if H.ndim != 4 or H.shape[2] != H.shape[3]:
            raise InputError(f"hamiltonian has the shape {H.shape}: give [spin, k, orbital, orbital]")
        if (error := np.abs(H - dagger(H)).max(initial=0.0)) > 1e-3:
            raise InputError(f"hamiltonian is not Hermitian: H and H† differ by {error:.2g}")
        eigenvalues, vectors = np.linalg.eigh((H + dagger(H)) / 2)
        return cls(eigenvalues, dagger(vectors), np.asarray(weights), electrons, **options)

    @property
    def orbital_count(self) -> int:
        """The number of spatial orbitals among the projector columns."""
        return self.projectors.shape[3] // (2 if self.spinors else 1)

    @property
    def degeneracy(self) -> int:
        """Electrons in one full band."""
        return _degeneracy(self.eigenvalues, self.spinors)

    @property
    def present(self) -> Array:
        """Which entries of [spin, k, band] are bands and not padding."""
        return _present(self.eigenvalues.shape, self.band_counts)


def electrons_below(
    eigenvalues: Array,
    weights: Array,
    fermi_energy: float,
    smearing: float,
    *,
    spinors: bool = False,
    band_counts: Array | None = None,
) -> float:
    """The electrons that eigenvalues[spin, k, band] hold at this Fermi energy."""
    filled = fermi.occupation(eigenvalues - fermi_energy, max(smearing, 1e-12))
    filled = np.where(_present(eigenvalues.shape, band_counts), filled, 0.0)
    return _degeneracy(eigenvalues, spinors) * float(filled.sum(axis=(0, 2)) @ weights)


def _degeneracy(eigenvalues: Array, spinors: bool) -> int:
    return 1 if spinors or len(eigenvalues) == 2 else 2


def _present(shape: tuple[int, ...], band_counts: Array | None) -> Array:
    if band_counts is None:
        return np.ones(shape, dtype=bool)
    return np.arange(shape[2]) < band_counts[..., None]


def _orthonormal(columns: Array, name: str) -> Array:
    overlap = dagger(columns) @ columns
    errors = np.abs(overlap - np.eye(columns.shape[-1]))
    worst = errors.max(initial=0.0)
    if worst > ORTHONORMAL_WITHIN:
        place = [int(i) for i in np.unravel_index(errors.argmax(), errors.shape)[:-2]]
        raise InputError(
            f"{name}{place} are far from orthonormal: S†S is off by {worst:.2g}. "
            "Orthonormalise the columns within the bands, S → S (S†S)^(-1/2)"
        )
    return columns if worst < 1e-13 else columns @ matrix_function(lambda x: x**-0.5, overlap)


def _checked(bands: Bands) -> dict[str, Any]:
    """The fields of `bands` as clean arrays, with zeros for padding."""
    eigenvalues, projectors, counts = np.asarray(bands.eigenvalues), np.asarray(bands.projectors), None
    shape = eigenvalues.shape
    if len(shape) != 3 or shape[0] not in ((1,) if bands.spinors else (1, 2)) or not shape[2]:
        raise InputError(
            f"eigenvalues has the shape {shape}: give [spin, k, band], with 1 or 2 spins (1 for spinors)"
        )
    if projectors.shape[:-1] != shape or not 0 < projectors.shape[3] <= shape[2]:
        raise InputError(
            f"projectors has the shape {projectors.shape}: give [spin, k, band, orbital] to match "
            f"eigenvalues {shape}, with no more orbitals than bands"
        )
    columns = projectors.shape[3]
    if bands.spinors and columns % 2:
        raise InputError("spinor projectors need two columns for each orbital: 2 × orbital + spin")
    if bands.band_counts is not None:
        counts = finite_array("band_counts", bands.band_counts, real=True)
        if counts.shape != shape[:2] or ((counts < columns) | (counts > shape[2]) | (counts % 1 != 0)).any():
            raise InputError(
                f"band_counts must be [spin, k], with whole numbers from {columns} to {shape[2]}"
            )
        counts = counts.astype(int)
        present = _present(shape, counts)
        eigenvalues, projectors = (
            np.where(present, eigenvalues, 0),
            np.where(present[..., None], projectors, 0),
        )
    weights = finite_array("weights", bands.weights, real=True)
    if weights.shape != shape[1:2] or (weights < 0).any():
        raise InputError(f"weights must hold {shape[1]} numbers that are not negative, one for each k-point")
    total = float(Team(bands.comm).sum(np.asarray(weights.sum())))
    if abs(total - 1) > 1e-4:
        raise InputError(f"weights sum to {total:.6g}: scale them to sum to 1")
    kpoints = None if bands.kpoints is None else finite_array("kpoints", bands.kpoints, real=True)
    if kpoints is not None and kpoints.shape != (shape[1], 3):
        raise InputError(f"kpoints has the shape {kpoints.shape}: give [{shape[1]}, 3]")
    if bands.wedge is not None and bands.wedge.rotations.shape[1] != columns:
        raise InputError(f"wedge rotations must act on all {columns} projector columns")
    return {
        "eigenvalues": finite_array("eigenvalues", eigenvalues, real=True),
        "projectors": _orthonormal(finite_array("projectors", projectors), "projectors"),
        "weights": weights / total,
        "electrons": finite_number("electrons", bands.electrons),
        "band_counts": counts,
        "kpoints": kpoints,
    }


def _check_filling(bands: Bands) -> None:
    states = np.asarray(bands.present.sum(axis=(0, 2)) @ bands.weights)
    check_electrons(bands.electrons, bands.degeneracy * float(Team(bands.comm).sum(states)))


def check_electrons(electrons: float, capacity: float) -> None:
    """Refuse a count that leaves no electrons or no holes."""
    if not 1e-9 < electrons < capacity - 1e-9:
        raise InputError(
            f"electrons is {electrons:g}, and the bands hold {capacity:.6g}: "
            f"give more than 0 and fewer than {capacity:.6g}, counted in the bands that were read"
        )
