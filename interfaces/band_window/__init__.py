"""The Kohn–Sham bands that make up the correlated orbitals, and whether they are fit for it.

A window is a mask [spin, k, band]. Overlaps are ⟨ψ|χ⟩ as [spin, k, band, orbital] and the checks take them
scaled to 1 in the free atom, so that their squares add up to about 1 over the bands that hold an orbital.
"""

from collections.abc import Sequence

import numpy as np

from ldag import InputError

DEGENERATE = 2e-3  # eV. GPAW's grids split a multiplet by a tenth of this.
SHELL_BAND = 0.3  # a band with this much weight on the orbitals is one of the shell's own
_LEAST_WEIGHT, _LOW_WEIGHT = 0.35, 0.5  # of an orbital, over the zone
_LEAST_LOCAL_WEIGHT, _LOW_LOCAL_WEIGHT = 0.01, 0.1  # of any combination of orbitals, at one k-point


def whole_multiplets(window: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """Widen the window to every band that is degenerate with one inside it."""
    linked = np.diff(eigenvalues, axis=-1) < DEGENERATE
    while True:
        wider = window.copy()
        wider[..., 1:] |= window[..., :-1] & linked
        wider[..., :-1] |= window[..., 1:] & linked
        if (wider == window).all():
            return window
        window = wider


def least_held(overlaps: np.ndarray) -> np.ndarray:
    """[spin, k]: the smallest weight that these bands have of any combination of the orbitals."""
    return np.linalg.eigvalsh(overlaps.conj().swapaxes(-1, -2) @ overlaps)[..., 0]


def share_held(overlaps: np.ndarray, weights: np.ndarray) -> float:
    """The orbitals' mean weight in these bands, in the spin that has less, and at most the free atom's."""
    return min(float(np.einsum("k,skno->s", weights, abs(overlaps) ** 2).min()) / overlaps.shape[-1], 1.0)


def check_degeneracy(
    window: np.ndarray, eigenvalues: np.ndarray, overlaps: np.ndarray, kpoints: np.ndarray, name: str
) -> list[str]:
    """Refuse an edge between degenerate bands of the shell itself, and warn of one between others."""
    added = whole_multiplets(window, eigenvalues) & ~window
    if not added.any():
        return []
    weights = np.where(added, (abs(overlaps) ** 2).sum(axis=-1), -1.0)
    spin, k, band = np.unravel_index(weights.argmax(), weights.shape)
    multiplet = np.flatnonzero(abs(eigenvalues[spin, k] - eigenvalues[spin, k, band]) < 3 * DEGENERATE) + 1
    where = point_name(kpoints[k])
    cut = f"{name} cuts through the degenerate bands {multiplet[0]} to {multiplet[-1]} at {where}"
    if weights.max() > SHELL_BAND:
        raise InputError(f"{cut}, which belong to the shell; move that edge past them, or leave bands out")
    return [
        f"{cut}; the whole set is taken at the {added.any(axis=(0, 2)).sum()} k-points where this happens"
    ]


def check_weight(
    window: np.ndarray,
    overlaps: np.ndarray,
    weights: np.ndarray,
    kpoints: np.ndarray,
    shells: Sequence[tuple[str, Sequence[int]]],
    name: str,
) -> list[str]:
    """Refuse a window that misses a shell's weight, and warn of one that holds little of it.

    `shells` holds each shell's name and columns. On a wedge, only sums over a shell have a meaning.
    """
    inside = overlaps * window[..., None]
    notes = []
    for shell, columns in shells:
        by_band = (
            np.einsum("k,skno->n", weights, abs(overlaps[..., columns]) ** 2) / len(overlaps) / len(columns)
        )
        held = share_held(inside[..., columns], weights)
        own = np.flatnonzero(by_band > 0.3 * by_band.max()) + 1
        remedy = f"of the {len(by_band)} bands computed, {own[0]} to {own[-1]} hold the most"
        if held < _LEAST_WEIGHT:
            raise InputError(f"{name} misses the weight of {shell}: it holds only {held:.0%}; {remedy}")
        if held < _LOW_WEIGHT:
            notes.append(f"{name} holds only {held:.0%} of the weight of {shell}; {remedy}")
    least = least_held(inside)
    spin, k = np.unravel_index(least.argmin(), least.shape)
    problem = (
        f"{name} misses part of the shells' weight at {point_name(kpoints[k])}: its {window[spin, k].sum()} "
        f"bands hold only {abs(least[spin, k]):.0%} of one of the {overlaps.shape[-1]} orbitals; widen it"
    )
    if least[spin, k] < _LEAST_LOCAL_WEIGHT:
        raise InputError(problem)
    return [*notes, problem] if least[spin, k] < _LOW_LOCAL_WEIGHT else notes


def packed(window: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The window's part of values[spin, k, band, …], moved to the front and padded with zeros."""
    counts = window.sum(axis=-1)
    result = np.zeros((*counts.shape, counts.max(), *values.shape[3:]), values.dtype)
    result[np.arange(counts.max()) < counts[..., None]] = values[window]
    return result


def unpacked(window: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Put packed matrices[spin, k, band, band] back among all the bands, with zeros outside the window."""
    filled = np.arange(matrices.shape[-1]) < window.sum(axis=-1)[..., None]
    result = np.zeros((*window.shape, window.shape[-1]), complex)
    result[window[..., :, None] & window[..., None, :]] = matrices[
        filled[..., :, None] & filled[..., None, :]
    ]
    return result


def point_name(kpoint: np.ndarray) -> str:
    return "k = (" + ", ".join(f"{x + 0.0:.3g}" for x in kpoint.round(6)) + ")"
