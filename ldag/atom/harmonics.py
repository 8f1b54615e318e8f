"""Real spherical harmonics in Wannier90's order and signs: m = 0, cos φ, sin φ, cos 2φ, sin 2φ, …"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from ldag.arrays import Array, dagger, finite_array, nearest_unitary
from ldag.errors import InputError

NAMES = (
    ("s",),
    ("pz", "px", "py"),
    ("dz2", "dxz", "dyz", "dx2-y2", "dxy"),
    ("fz3", "fxz2", "fyz2", "fz(x2-y2)", "fxyz", "fx(x2-3y2)", "fy(3x2-y2)"),
)
SETS = dict(zip("spdf", NAMES, strict=True)) | {"t2g": ("dxz", "dyz", "dxy"), "eg": ("dz2", "dx2-y2")}


def harmonics(orbitals: str | Sequence[str] | Array) -> Array:
    """The orbitals as columns over the real harmonics of one l, [2l + 1, orbital].

    Give a set's name (s, p, d, f, t2g, eg), the orbitals' names, or such a matrix.
    """
    if isinstance(orbitals, str):
        orbitals = SETS.get(orbitals.lower(), (orbitals,))
    if not all(isinstance(name, str) for name in orbitals):
        return _checked(finite_array("harmonics", orbitals))
    names = [str(name).lower() for name in orbitals]
    for known in NAMES:
        if names and set(names) <= set(known):
            return _checked(np.eye(len(known))[:, [known.index(name) for name in names]])
    raise InputError(f"unknown orbitals {names}: use one of {', '.join(SETS)}, or names of one l such as dxy")


def _checked(columns: Array) -> Array:
    if columns.ndim != 2 or len(columns) not in (1, 3, 5, 7):
        raise InputError("harmonics must be a matrix [2l + 1, orbital], with l from 0 to 3")
    if np.abs(dagger(columns) @ columns - np.eye(columns.shape[1])).max() > 1e-3:
        raise InputError("harmonics must have orthonormal columns: list each orbital once")
    return nearest_unitary(columns)


@cache
def from_complex(l: int) -> Array:
    """The real harmonics as columns over Y_lm (m = −l … l, Condon–Shortley signs)."""
    matrix = np.zeros((2 * l + 1, 2 * l + 1), dtype=complex)
    matrix[l, 0] = 1
    for m in range(1, l + 1):
        matrix[[l - m, l + m], 2 * m - 1] = np.array([1, (-1) ** m]) / np.sqrt(2)
        matrix[[l - m, l + m], 2 * m] = 1j * np.array([1, -((-1) ** m)]) / np.sqrt(2)
    return matrix


@cache
def angular_momentum(l: int) -> Array:
    """L_x, L_y, L_z in the real harmonics, [3, 2l + 1, 2l + 1]."""
    m = np.arange(-l, l + 1)
    up = np.diag(np.sqrt(l * (l + 1) - m[:-1] * (m[:-1] + 1.0)), -1)
    return (
        dagger(from_complex(l)) @ np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)]) @ from_complex(l)
    )


def shell_angular_momentum(columns: Array) -> Array:
    """L projected on a shell's orbitals, [3, orbital, orbital]."""
    return dagger(columns) @ angular_momentum(len(columns) // 2) @ columns


def turned(generators: Array, turns: Array) -> Array:
    """exp(−i turns·generators), for turns[..., 3] = axis × angle."""
    values, vectors = np.linalg.eigh(np.tensordot(turns, generators, 1))
    return (vectors * np.exp(-1j * values)[..., None, :]) @ dagger(vectors)


def turn_of(cartesian: Array) -> Array:
    """Axis × angle of a 3 × 3 rotation, or of minus an improper one."""
    r = cartesian * np.sign(np.linalg.det(cartesian))
    sine_axis = np.array([r[2, 1] - r[1, 2], r[0, 2] - r[2, 0], r[1, 0] - r[0, 1]]) / 2
    axis = np.linalg.svd(r - np.eye(3))[2][-1]
    return axis * np.arctan2(axis @ sine_axis, (np.trace(r) - 1) / 2)


def rotation(l: int, cartesian: Array) -> Array:
    """D of a 3 × 3 orthogonal matrix: column m is harmonic m carried along by it, f(R⁻¹ r)."""
    cartesian = np.asarray(cartesian, dtype=float)
    return np.sign(np.linalg.det(cartesian)) ** l * turned(angular_momentum(l), turn_of(cartesian)).real
