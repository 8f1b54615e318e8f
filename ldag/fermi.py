"""Fermi statistics, accurate far into the tails."""

import numpy as np

from ldag.arrays import Array
from ldag.parallel import SERIAL, Team


def occupation(energies: Array, kT: float) -> Array:
    """f(ε), with ε measured from the chemical potential."""
    tail = np.exp(-np.minimum(np.abs(energies) / kT, 600.0))
    return np.where(energies > 0, tail, 1.0) / (1 + tail)


def grand_potential(energies: Array, kT: float) -> Array:
    """−kT ln(1 + exp(−ε/kT)) of each level."""
    return np.minimum(energies, 0) - kT * np.log1p(np.exp(-np.minimum(np.abs(energies) / kT, 600.0)))


def entropy(occupations: Array) -> Array:
    """−f ln f − (1 − f) ln(1 − f) of each level."""
    both = np.stack([occupations, 1 - occupations])
    return -(both * np.log(np.where(both > 0, both, 1.0))).sum(axis=0)


def susceptibility(energies: Array, kT: float) -> Array:
    """−(f_n − f_m)/(ε_n − ε_m) as [..., n, m], in a form that is exact for equal energies too."""
    differences = (energies[..., None, :] - energies[..., :, None]) / kT
    tail = np.exp(-np.minimum(np.abs(energies) / kT, 600.0))
    likely, rare = 1 / (1 + tail), tail / (1 + tail)
    filled, empty = np.where(energies > 0, rare, likely), np.where(energies > 0, likely, rare)
    # f(1 − f′) is largest with the lower level first, and that is the order that the formula needs.
    product, gap = filled[..., :, None] * empty[..., None, :], np.maximum(np.abs(differences), 1e-30)
    return np.maximum(product, product.swapaxes(-1, -2)) * np.expm1(-gap) / (-kT * gap)


def chemical_potential(
    energies: Array, weights: Array, electrons: float, kT: float, team: Team = SERIAL, guess: float = 0.0
) -> float:
    """The μ at which the levels of all ranks hold the electrons, by Newton's method within a bracket."""
    low, high, mu, reach = -np.inf, np.inf, guess, 4 * kT
    for _ in range(200):
        filled = occupation(energies - mu, kT)
        count, slope = team.sum(np.array([weights @ filled, weights @ (filled * (1 - filled)) / kT]))
        missing = electrons - count
        if abs(missing) < 1e-13 * max(1.0, electrons) or high - low < 1e-15 * max(1.0, abs(mu)):
            break
        low, high = (mu, high) if missing > 0 else (low, mu)
        mu, reach = mu + np.clip(missing / max(slope, 1e-200), -reach, reach), 3 * reach
        mu = mu if low < mu < high else (low + high) / 2
    return float(mu)
