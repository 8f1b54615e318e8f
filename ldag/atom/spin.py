"""Spin-orbitals, numbered 2 × orbital + spin, and the three ways in which a lattice holds them."""

from enum import Enum
from functools import cache

import numpy as np

from ldag.arrays import Array
from ldag.atom.harmonics import shell_angular_momentum

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class Spin(Enum):
    DEGENERATE = "degenerate"  # one channel that counts twice
    COLLINEAR = "collinear"  # channels up and down
    SPINOR = "spinor"  # one channel of twice the size

    @property
    def degeneracy(self) -> int:
        return 2 if self is Spin.DEGENERATE else 1

    def columns(self, orbitals: Array) -> Array:
        """Where these spatial orbitals stand in a channel."""
        return (2 * orbitals[:, None] + np.arange(2)).ravel() if self is Spin.SPINOR else orbitals

    def channels(self, matrices: Array) -> Array:
        """[..., spin-orbital, spin-orbital] as [..., channel, orbital, orbital]."""
        if self is Spin.SPINOR:
            return matrices[..., None, :, :]
        if self is Spin.DEGENERATE:
            return matrices[..., None, ::2, ::2]
        return np.stack([matrices[..., ::2, ::2], matrices[..., 1::2, 1::2]], axis=-3)

    def joined(self, channels: Array) -> Array:
        """[..., channel, orbital, orbital] as [..., spin-orbital, spin-orbital]."""
        if self is Spin.SPINOR:
            return channels[..., 0, :, :]
        *stack, _, rows, columns = channels.shape
        matrices = np.zeros((*stack, 2 * rows, 2 * columns), dtype=channels.dtype)
        matrices[..., ::2, ::2], matrices[..., 1::2, 1::2] = channels[..., 0, :, :], channels[..., -1, :, :]
        return matrices


def both_spins(matrices: Array) -> Array:
    """Orbital matrices[..., orbital, orbital] acting on either spin."""
    return Spin.DEGENERATE.joined(matrices[..., None, :, :])


@cache
def pauli(orbital_count: int) -> Array:
    """σ_x, σ_y, σ_z on a shell's spin-orbitals."""
    return np.kron(np.eye(orbital_count), PAULI)


def spin_orbit(columns: Array) -> Array:
    """L·S on the spin-orbitals of the shell with these harmonics."""
    return np.sum([np.kron(L, s / 2) for L, s in zip(shell_angular_momentum(columns), PAULI, strict=True)], 0)
