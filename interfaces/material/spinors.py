"""Spin as DFT codes hold it: their orders of spinor orbitals, and the part of γ that they can take."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ldag import InputError

ORDERS = ("alternating", "up-first")
_NOISE = 1e-3  # eV
_ALIKE = 0.15  # of the hoppings: exchange changes a band's width by about a tenth
_FAR = 3  # a ratio of two misfits. Localised iron, whose functions mix the spins, has 9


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


@dataclass(frozen=True)
class Doubt:
    """Signs that the spinors are in another order than the one used."""

    order: str
    reason: str
    decisive: bool

    def warning(self, source: object) -> str:
        return f'{source}: {self.reason}; spinor_order = "{self.order}" is probably right'

    def adoption(self, source: object) -> str:
        return f'{source}: was read with spinor_order = "{self.order}", since {self.reason}; set it to choose'


def order_doubt(
    hamiltonian: np.ndarray, weights: np.ndarray, used: np.ndarray, orders: dict[str, np.ndarray]
) -> Doubt | None:
    """Whether another of the `orders` fits far better than the one used.

    hamiltonian[k, a, b] covers the full zone, in the file's order. Exchange and spin-orbit coupling are
    nearly local, so in the right order the hoppings hardly depend on spin, in a magnet too. Time reversal
    only helps where they do not tell: a magnet breaks it in the right order, and may keep it in a wrong one.
    """

    def misfits(order: np.ndarray) -> tuple[float, float, float]:
        ordered = hamiltonian[:, order[:, None], order]
        return *_spin_dependence(ordered, weights), _time_reversal_error(ordered, weights)

    unlike, flip, reversal = misfits(used)
    others = {name: misfits(order) for name, order in orders.items() if not np.array_equal(order, used)}
    for name, (its_unlike, its_flip, its_reversal) in others.items():
        own, its = np.hypot(unlike, flip), np.hypot(its_unlike, its_flip)
        more_alike = _far_less(its_unlike, unlike) and its_flip < flip + _NOISE
        if more_alike or _far_less(its, own):
            sizes = (unlike, its_unlike) if more_alike else (own, its)
            reason = "the hoppings depend on spin by {:.2g} eV in the other order and {:.2g} eV in {}"
            decisive = more_alike or not _far_less(reversal, its_reversal)
            return Doubt(name, reason.format(*sizes, name), decisive)
        fits_worse = _far_less(unlike, its_unlike) or _far_less(own, its)
        if _far_less(its_reversal, reversal) and not fits_worse:
            reason = "time reversal is broken by {:.2g} eV in the other order and {:.1g} eV in {}"
            return Doubt(name, reason.format(reversal, its_reversal, name), decisive=False)
    return None


def hidden_order(hamiltonian: np.ndarray) -> str | None:
    """The order in which orbitals not declared as spinors are two uncoupled copies with like hoppings."""
    size, weights = hamiltonian.shape[-1], np.full(len(hamiltonian), 1 / len(hamiltonian))
    hopping = np.sqrt(hamiltonian.var(axis=0).sum() / size)
    for name in ORDERS if size % 2 == 0 and hopping > _NOISE else ():
        order = alternating(size, name, "")
        unlike, flip = _spin_dependence(hamiltonian[:, order[:, None], order], weights)
        if np.hypot(unlike, flip) < _ALIKE * hopping:
            return name
    return None


def _far_less(small: float, large: float) -> bool:
    return large > _NOISE and small < large / _FAR


def _spin_dependence(hamiltonian: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """How much the hoppings of the two spins differ in size, and how large those are that flip the spin.

    Sizes are compared, since localisation leaves each function a phase of its own.
    """
    hopping = np.abs(hamiltonian - np.tensordot(weights, hamiltonian, 1))
    unlike, flip = (
        float(np.sqrt(weights @ (part**2).sum(axis=(1, 2)) / len(part[0])))
        for part in (hopping[:, ::2, ::2] - hopping[:, 1::2, 1::2], hopping[:, ::2, 1::2])
    )
    return unlike, flip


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
