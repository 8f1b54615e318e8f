"""The Bethe and cubic lattice models: H = x W + levels, where x runs over −1…1."""

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ldag import memory
from ldag.arrays import Array, dagger, finite_array, finite_number, hermitian_part
from ldag.bands import Bands, check_electrons
from ldag.cells import LONGEST_VECTOR, cell_count, cells_in, floor_divide
from ldag.display import brief
from ldag.errors import InputError
from ldag.parallel import Communicator


@brief()
@dataclass(frozen=True, eq=False)
class Model:
    """A lattice given by its exact density of states, so that the smearing may be zero."""

    lattice: Literal["bethe", "cubic"]
    levels: Array  # [orbital, orbital]
    half_bandwidth: Array  # [orbital]
    electrons: float

    @property
    def orbital_count(self) -> int:
        return len(self.levels)


def bethe(levels: ArrayLike, electrons: float, half_bandwidth: ArrayLike = 1.0) -> Model:
    """Semicircular bands. `levels` is a list or a matrix; `half_bandwidth` may differ by orbital."""
    return _model("bethe", levels, electrons, half_bandwidth)


def cubic(
    levels: ArrayLike,
    electrons: float,
    half_bandwidth: ArrayLike = 1.0,
    kmesh: ArrayLike | None = None,
    *,
    supercell: ArrayLike | None = None,
    comm: Communicator | None = None,
    memory_limit: float | None = None,
) -> Model | Bands:
    """Bands ε = −(W/3) Σ cos k: on a Γ-centred `kmesh`, or without one by their exact density of states.

    `supercell` is three repeats, or a matrix whose rows are the new lattice vectors. The mesh is then the
    supercell's, the orbitals run site by site, and `electrons` still counts one site.
    With `comm`, each rank gets its share of the mesh.
    """
    model = _model("cubic", levels, electrons, half_bandwidth)
    if kmesh is None:
        if supercell is not None:
            raise InputError("a supercell needs a kmesh")
        return model
    mesh = _whole_numbers("kmesh", kmesh)
    if mesh.shape != (3,) or (mesh < 1).any():
        raise InputError("kmesh must be three positive whole numbers")
    cell = _cell(supercell)
    sites, count = cell_count(cell), math.prod(mesh.tolist())
    rank, ranks = (0, 1) if comm is None else (comm.rank, comm.size)
    size = 16.0 * count / ranks * (6 * (sites * model.orbital_count) ** 2 + 8)
    memory.require(size, f"kmesh {mesh.tolist()}", "use a coarser kmesh", memory_limit)
    if count < ranks:
        raise InputError(f"{count} k-points cannot be shared between {ranks} ranks; use fewer ranks")
    share = np.arange(count * rank // ranks, count * (rank + 1) // ranks)
    kpoints = np.stack(np.unravel_index(share, mesh), axis=1) / mesh
    eigenvalues, vectors = _eigenstates(model, kpoints, cell)
    weights = np.full(len(kpoints), 1 / count)
    return Bands(
        eigenvalues[None], dagger(vectors)[None], weights, sites * model.electrons,
        kpoints=kpoints, comm=comm, exact=True,
    )  # fmt: skip


def _model(
    lattice: Literal["bethe", "cubic"], levels: ArrayLike, electrons: float, half_bandwidth: ArrayLike
) -> Model:
    matrix = finite_array("levels", levels)
    matrix = np.diag(np.atleast_1d(matrix)) if matrix.ndim < 2 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError("levels must be one number for each orbital, or a square matrix")
    if np.abs(matrix - dagger(matrix)).max() > 1e-9:
        raise InputError("levels is not Hermitian: make entry (i, j) the conjugate of entry (j, i)")
    widths = finite_array("half_bandwidth", half_bandwidth, real=True)
    if widths.shape not in ((), (len(matrix),)) or (widths <= 0).any():
        raise InputError(
            f"half_bandwidth must be one positive number, or {len(matrix)}: one for each orbital"
        )
    electrons = finite_number("electrons", electrons)
    check_electrons(electrons, 2 * len(matrix))
    return Model(lattice, hermitian_part(matrix), widths * np.ones(len(matrix)), electrons)


def _whole_numbers(name: str, value: ArrayLike) -> Array:
    array = finite_array(name, value, real=True)
    if (array % 1 != 0).any() or (np.abs(array) > 2**53).any():
        raise InputError(f"{name} must hold whole numbers")
    return array.astype(int)


def _cell(supercell: ArrayLike | None) -> Array:
    cell = _whole_numbers("supercell", (1, 1, 1) if supercell is None else supercell)
    cell = np.diag(cell) if cell.shape == (3,) else cell
    if np.abs(cell).max(initial=0) > LONGEST_VECTOR:
        raise InputError(f"supercell holds a number above {LONGEST_VECTOR}; use shorter lattice vectors")
    if cell.shape != (3, 3) or not cell_count(cell):
        raise InputError("supercell must be three repeats, or a 3 × 3 matrix of independent rows")
    return cell


def _eigenstates(model: Model, kpoints: Array, cell: Array) -> tuple[Array, Array]:
    hopping = _nearest_neighbours(kpoints, cell)
    sites, copies = hopping.shape[1], np.arange(len(kpoints))
    if sites == 1:
        # Few values of x are distinct, and equal ones must give identical rows for the solver to merge.
        values, copies = np.unique(hopping.real.round(13).ravel(), return_inverse=True)
        hopping = values[:, None, None]
    H = np.kron(hopping, np.diag(model.half_bandwidth)) + np.kron(np.eye(sites), model.levels)
    eigenvalues, vectors = np.linalg.eigh(H)
    return eigenvalues[copies], vectors[copies]


def _nearest_neighbours(kpoints: Array, cell: Array) -> Array:
    """x_k[k, site, site] of the simple cubic lattice in a supercell."""
    if np.array_equal(cell, np.eye(3)):
        return -np.cos(2 * np.pi * kpoints).mean(axis=1)[:, None, None]
    sites, steps = cells_in(cell), np.eye(3, dtype=int)
    index = {tuple(site): i for i, site in enumerate(sites.tolist())}
    hopping = np.zeros((len(kpoints), len(sites), len(sites)), dtype=complex)
    for (i, site), step in itertools.product(enumerate(sites), np.vstack([steps, -steps])):
        shift = floor_divide(site + step, cell)
        j = index[tuple((site + step - shift @ cell).tolist())]
        hopping[:, i, j] -= np.exp(2j * np.pi * kpoints @ shift) / 6
    return hopping
