"""Spin as DFT codes hold it: their orders of spinor orbitals, and the part of γ that they can take."""

from __future__ import annotations

import numpy as np

from ldag import InputError

ORDERS = ("alternating", "up-first")
_BROKEN = 1e-3  # eV: less than this is numerical noise


def normalised(spinor_order: str | None) -> str | None:
    if spinor_order is None:
        return None
    name = str(spinor_order).strip().lower().replace("_", "-")
    if name not in ORDERS:
        raise InputError(f'spinor_order = {spinor_order!r} must be "alternating" or "up-first"')
    return name


def alternating(size: int, spinor_order: str | None, source: str) -> np.ndarray:
    """The file's index of each column 2 × orbital + spin."""
    if size % 2:
        raise InputError(f"{source}: {size} orbitals cannot be spinors, which come in pairs")
    return np.arange(size).reshape(2, -1).T.ravel() if spinor_order == "up-first" else np.arange(size)


def in_dft_spins(density_matrix: np.ndarray, spins: int, bands: int) -> np.ndarray:
    """γ[spin, k, band, band] as a DFT run takes it. The solver may have added spin, or made spinors."""
    if density_matrix.shape[-1] == 2 * bands:  # 2 × band + spin
        density_matrix = np.concatenate([density_matrix[..., spin::2, spin::2] for spin in range(2)])
    return density_matrix if len(density_matrix) == spins else density_matrix.mean(axis=0, keepdims=True)


def order_warning(
    hamiltonian: np.ndarray, weights: np.ndarray, used: np.ndarray, orders: dict[str, np.ndarray], source: str
) -> list[str]:
    """Warn if another of the `orders` obeys time reversal far better than the one used.

    hamiltonian[k, a, b] covers the full zone, in the file's order.
    """
    error = _time_reversal_error(hamiltonian[:, used[:, None], used], weights)
    for name, order in orders.items():
        other = _time_reversal_error(hamiltonian[:, order[:, None], order], weights)
        if error > _BROKEN and other < error / 5:
            return [
                f"{source}: in the spinor order that was used, time reversal is broken by {error:.2g} eV, "
                f'against {other:.1g} eV in the other; spinor_order = "{name}" is probably right'
            ]
    return []


def _time_reversal_error(hamiltonian: np.ndarray, weights: np.ndarray) -> float:
    """σ_y H(k)* σ_y is H(−k), so zone averages cannot tell it from H(k). No k-points are needed."""
    columns = np.arange(hamiltonian.shape[-1])
    signs = np.where(columns % 2, -1, 1)
    reversed_ = np.outer(signs, signs) * hamiltonian[:, columns[:, None] ^ 1, columns ^ 1].conj()

    def averages(h: np.ndarray) -> np.ndarray:
        mean = np.tensordot(weights, h, 1)
        levels = np.einsum("kaa->ka", h).real
        splittings = levels[:, :, None] - levels[:, None]
        spreads = [np.sqrt(np.tensordot(weights, np.abs(part) ** 2, 1)) for part in (h - mean, splittings)]
        return np.array([mean, *spreads])

    return float(np.abs(averages(hamiltonian) - averages(reversed_)).max())
