"""Small operations on projectors S[..., band, orbital] that several readers share."""

from __future__ import annotations

import numpy as np

from ldag import InputError
from ldag.arrays import dagger

_LEAST_WEIGHT = 1e-8  # below this, rounding in the file decides what the orbital is


def projected(energies: np.ndarray, projectors: np.ndarray) -> np.ndarray:
    """S†εS."""
    return dagger(projectors) @ (energies[..., None] * projectors)


def overlap_error(projectors: np.ndarray) -> np.ndarray:
    """The largest element of S†S − 1, for each matrix."""
    return np.abs(dagger(projectors) @ projectors - np.eye(projectors.shape[-1])).max(axis=(-1, -2))


def orthonormalised(projectors: np.ndarray, place: str, remedy: str) -> np.ndarray:
    """Löwdin's S (S†S)^(−1/2), refusing bands that miss an orbital. The axis before the bands is k."""
    weights, vectors = np.linalg.eigh(dagger(projectors) @ projectors)
    poor = weights[..., 0] <= _LEAST_WEIGHT * weights.max()
    if poor.any():
        k = np.argwhere(poor)[0, -1] + 1
        raise InputError(f"{place}, the bands at k-point {k} do not span the orbitals; {remedy}")
    return projectors @ (vectors / np.sqrt(weights)[..., None, :]) @ dagger(vectors)
