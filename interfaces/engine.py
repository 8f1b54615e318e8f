"""What the charge loop asks of a DFT code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np

from ldag import Bands


@dataclass(frozen=True)
class EngineReport:
    """What a DFT code says after it has taken a density matrix."""

    energy: float  # eV: the DFT total energy, with Σ w Tr(ε γ) as the window's band energy and no entropy
    density_change: float  # between the density that made the bands and the one that γ makes, before mixing
    smearing_energy: float = 0.0  # eV: −TS of the bands outside the window


class Engine(Protocol):
    """A DFT code that holds a density. The loop calls its two methods in turn."""

    def bands(self) -> Bands:
        """Solve the Kohn–Sham equations for the present density, and return the window's bands."""

    def update(self, density_matrix: np.ndarray) -> EngineReport:
        """Make the density Σ w ψ_n γ_nm ψ*_m, add the bands outside the window, and mix it in.

        γ is [spin, k, band, band], for one spin, with the spin axis and the k-points of the last bands.
        """


@runtime_checkable
class MixingEngine(Engine, Protocol):
    """An engine that mixes the shells' density matrices along with its density, and can go back to a step."""

    @property
    def shell_densities(self) -> tuple[np.ndarray, ...] | None:
        """The real symmetric matrices that belong to the present density, if it has been told."""

    def start_shell_densities(self, matrices: tuple[np.ndarray, ...]) -> None:
        """Begin a new cycle of mixing, with these as the ones of the present density."""

    def offer_shell_densities(self, matrices: tuple[np.ndarray, ...]) -> None:
        """Take those of the density matrix that the next `update` gets."""

    def bookmark(self) -> Any:
        """The last bands, and the density that made them."""

    def go_back(self, bookmark: Any) -> None:
        """Make those the present ones again."""


@dataclass(frozen=True, eq=False)
class DFTSettings:
    """The built-in engine's calculation and its window. With neither `bands` nor `window`, it chooses."""

    xc: str
    cutoff: float
    kmesh: tuple[int, ...]
    smearing: float
    bands: tuple[int, int] | Literal["narrow"] | None  # the first and last band of the window, from 1
    window: tuple[float, float] | None  # eV about the Fermi level of plain DFT
    spinpol: bool | None  # None: if the atoms have initial moments
    symmetry: bool
    gpaw: Mapping[str, Any]  # further parameters of GPAW
