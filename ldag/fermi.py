"""Fermi statistics, accurate far into the tails."""

import numpy as np

from ldag.arrays import Array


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
