"""Point groups that a user names or gives as matrices."""

import numpy as np
from numpy.typing import ArrayLike

from ldag.arrays import Array, dagger, finite_array, real_if_possible
from ldag.atom.harmonics import angular_momentum, harmonics, turn_of, turned
from ldag.atom.spin import PAULI, Spin, both_spins
from ldag.errors import InputError


def turn(axis: ArrayLike, order: float) -> Array:
    """Axis × angle of a rotation by 2π/order."""
    return 2 * np.pi / order * np.asarray(axis) / np.linalg.norm(axis)


X, Z, DIAGONAL = (1, 0, 0), (0, 0, 1), (1, 1, 1)
# Inversion is ±1 on a shell, so each group acts as the rotations of its Laue class.
LAUE_CLASSES: dict[str, list[Array]] = {
    "triclinic c1 ci s2 1 -1": [],
    "monoclinic c2 cs c2h 2 m 2/m": [turn(Z, 2)],
    "orthorhombic d2 c2v d2h 222 mm2 mmm": [turn(Z, 2), turn(X, 2)],
    "c3 c3i s6 3 -3": [turn(Z, 3)],
    "trigonal d3 c3v d3d 32 3m -3m": [turn(Z, 3), turn(X, 2)],
    "c4 s4 c4h 4 -4 4/m": [turn(Z, 4)],
    "tetragonal d4 c4v d2d d4h 422 4mm -42m 4/mmm": [turn(Z, 4), turn(X, 2)],
    "c6 c3h c6h 6 -6 6/m": [turn(Z, 6)],
    "hexagonal d6 c6v d3h d6h 622 6mm -6m2 6/mmm": [turn(Z, 6), turn(X, 2)],
    "t th 23 m-3": [turn(Z, 2), turn(DIAGONAL, 3)],
    "cubic o td oh 432 -43m m-3m": [turn(Z, 4), turn(DIAGONAL, 3)],
    "axial": [turn(Z, 2 * np.pi), turn(X, 2)],
    "spherical": [turn(Z, 2 * np.pi), turn(X, 2 * np.pi)],
}
NAMED = {name: turns for names, turns in LAUE_CLASSES.items() for name in names.split()}


def rotations(turns: Array, columns: Array, spin: Spin) -> Array:
    """Rotations turns[..., 3] on a shell's spin-orbitals. Those that lead out of it are not unitary."""
    whole = turned(angular_momentum(len(columns) // 2), turns).real
    orbital = real_if_possible(dagger(columns) @ whole @ columns)
    if spin is not Spin.SPINOR:
        return both_spins(orbital)
    product = np.einsum("...ab,...st->...asbt", orbital, turned(PAULI / 2, turns))
    return product.reshape(*turns.shape[:-1], 2 * columns.shape[1], 2 * columns.shape[1])


def is_unitary(matrices: Array, tolerance: float = 1e-12) -> Array:
    errors = np.abs(dagger(matrices) @ matrices - np.eye(matrices.shape[-1]))
    return errors.max(axis=(-1, -2)) < tolerance


def requested(symmetry: str | ArrayLike, orbital_count: int, columns: Array | None, spin: Spin) -> Array:
    """The generators of a named group, or of matrices on the orbitals, or of Cartesian 3 × 3 matrices."""
    if isinstance(symmetry, str):
        if symmetry.lower() not in NAMED:
            raise InputError(
                f'symmetry is {symmetry!r}: use "auto", "none", a crystal system such as "cubic", '
                'a point group such as "D4h" or "4/mmm", or matrices'
            )
        turns = np.reshape(NAMED[symmetry.lower()], (-1, 3))
        if columns is None and orbital_count == 3 and any(np.allclose(t, turn(DIAGONAL, 3)) for t in turns):
            columns = harmonics("t2g")  # p orbitals give the same matrices, up to a sign
    else:
        matrices = _unitaries(symmetry)
        if matrices.shape[-1] == orbital_count:
            return both_spins(matrices)
        if matrices.shape[-1] != 3 or np.iscomplexobj(matrices):
            raise InputError(
                f"symmetry must hold Cartesian 3 × 3 matrices, or ones on the {orbital_count} orbitals"
            )
        turns = np.array([turn_of(matrix) for matrix in matrices])
    if columns is None:
        raise InputError(
            "symmetry needs to know the orbitals: say what they are, or give matrices that act on them"
        )
    elements = rotations(turns, columns, spin)
    if not is_unitary(elements).all():
        raise InputError(
            'symmetry turns these orbitals into ones outside the shell: use a smaller group, or "auto"'
        )
    return elements


def _unitaries(symmetry: ArrayLike) -> Array:
    matrices = real_if_possible(finite_array("symmetry", symmetry))
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or not is_unitary(matrices, 1e-11).all():
        raise InputError(
            "symmetry must be a name, or a list of square matrices that are unitary to 12 digits"
        )
    return matrices
