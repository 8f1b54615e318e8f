"""R = X s⁻¹ with s = √(Δ(1 − Δ)), and its derivatives in the components of X and Δ.

An empty or full orbital is a bound on Δ, where s⁻¹ is singular. A barrier that acts only within `EDGE` of
the bound holds Δ about 1e-10 inside it. Its slope is the bound's Lagrange multiplier, so R and λ of such an
orbital take their exact limits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array, combine, components, dagger, overlaps
from ldag.symmetry.group import Group

EDGE = 1e-6
PARTLY_FILLED = 1e-4
LOCALISED_Z = 1e-7  # below this, the quasiparticle weight has collapsed to zero


@dataclass(frozen=True, eq=False)
class Renormalisation:
    """Private matrices are written in the eigenvectors of Δ."""

    group: Group
    X: Array
    fillings: Array  # the eigenvalues of Δ
    orbitals: Array  # its eigenvectors
    barrier: float  # the barrier's strength, an energy

    @classmethod
    def of(cls, group: Group, hybridisations: Array, densities: Array, barrier: float) -> "Renormalisation":
        fillings, orbitals = np.linalg.eigh(combine(densities, group.hermitian))
        return cls(group, combine(hybridisations / 2, group.general), fillings, orbitals, barrier)

    @property
    def is_inside(self) -> bool:
        return bool(self.fillings[0] > 1e-14 and self.fillings[-1] < 1 - 1e-14)

    @cached_property
    def s(self) -> Array:
        return np.sqrt(self.fillings * (1 - self.fillings))

    @cached_property
    def R(self) -> Array:
        return self.X @ self.orbitals / self.s @ dagger(self.orbitals)

    @property
    def density(self) -> Array:
        return self.orbitals * self.fillings @ dagger(self.orbitals)

    @property
    def mean_Z(self) -> float:
        """Z averaged with weights Δ(1 − Δ), so that empty and full orbitals do not count."""
        return float((np.abs(self.X) ** 2).sum() / (self.s**2).sum())

    @cached_property
    def natural_directions(self) -> tuple[Array, Array]:
        """Directions B of λ that diagonalise Tr(B s B s), as rows, and the roots of those values."""
        scaled = self._hermitian * np.sqrt(np.outer(self.s, self.s))
        values, vectors = np.linalg.eigh(overlaps(scaled, scaled))
        return vectors.T, np.sqrt(np.maximum(values, 1e-15))

    @cached_property
    def slopes(self) -> Array:
        """∂(components of R)/∂(hybridisations, densities)."""
        return overlaps(self._general, self._dR)

    def curvature(self, gradient: Array) -> Array:
        """Σ_j gradient_j ∂²R_j, over the same variables."""
        D, count = combine(gradient / 2, self._general) / self.s, len(self._general)
        pulled = dagger(D) @ self._R
        pulled = (pulled + dagger(pulled)) / (self.s[:, None] + self.s)
        mixed = -2 * overlaps(self._dR, D @ self._ds)
        result = np.zeros((len(mixed), len(mixed)))
        result[:, count:] = mixed
        result[count:, count:] += overlaps(self._hermitian @ pulled, self._hermitian)
        result[count:, count:] += overlaps(self._ds @ pulled, self._ds)
        return result + result.T

    def ruler(self) -> Array:
        """Rows that turn a change of those variables into δR and δs/s, per spin-orbital."""
        relative = overlaps(self._hermitian, self._ds / np.sqrt(np.outer(self.s, self.s)))
        rows = np.hstack([np.zeros((len(relative), len(self._general))), relative / np.sqrt(2)])
        return np.vstack([np.sqrt(2) * self.slopes, rows]) / np.sqrt(len(self.s))

    @cached_property
    def localised(self) -> tuple[Array, Array]:
        """The physical and the quasiparticle orbitals that R does not reach, as columns."""
        left, values, right = np.linalg.svd(self.R)
        return left[:, values**2 < LOCALISED_Z], dagger(right[values**2 < LOCALISED_Z])

    @cached_property
    def partial_weights(self) -> Array:
        """The eigenvalues of Z on the orbitals that are neither empty nor full."""
        columns = self.R @ self.orbitals[:, self.s**2 > PARTLY_FILLED]
        return np.linalg.eigvalsh(dagger(columns) @ columns)

    @property
    def barrier_energy(self) -> float:
        u = self._depths
        return -self.barrier * float((np.log(u) - 2 * u + u**2 / 2 + 1.5).sum())

    @property
    def barrier_work(self) -> float:
        """What it costs to hold Δ off its bounds."""
        return self.barrier * float(((1 - self._depths) ** 4).sum())

    @cached_property
    def barrier_slope(self) -> Array:
        """In the components of Δ."""
        return np.einsum("iaa,a->i", self._hermitian, self._pushes).real

    def barrier_curvature(self) -> Array:
        u, gaps = self._depths, self.fillings[:, None] - self.fillings
        second = self.barrier * (1 - u**2) / (EDGE * u) ** 2
        apart = np.abs(gaps) > 1e-3 * self.s[:, None] * self.s
        divided = np.where(apart, (self._pushes[:, None] - self._pushes) / np.where(apart, gaps, 1), second)
        return overlaps(self._hermitian * (divided + divided.T) / 2, self._hermitian)

    @cached_property
    def at_edge(self) -> bool:
        return bool(self._depths.min() < 1)

    @cached_property
    def components(self) -> Array:
        return components(self.group.general, self.R)

    @cached_property
    def _depths(self) -> Array:
        return np.minimum(np.minimum(self.fillings, 1 - self.fillings) / EDGE, 1.0)

    @cached_property
    def _pushes(self) -> Array:
        return np.sign(self.fillings - 0.5) * self.barrier * (1 - self._depths) ** 2 / (EDGE * self._depths)

    @cached_property
    def _general(self) -> Array:
        return dagger(self.orbitals) @ self.group.general @ self.orbitals

    @property
    def _hermitian(self) -> Array:
        return self._general[: len(self.group.hermitian)]

    @cached_property
    def _R(self) -> Array:
        return dagger(self.orbitals) @ self.X @ self.orbitals / self.s

    @cached_property
    def _ds(self) -> Array:
        return self._hermitian * (1 - self.fillings[:, None] - self.fillings) / (self.s[:, None] + self.s)

    @cached_property
    def _dR(self) -> Array:
        return np.concatenate([self._general / 2, -self._R @ self._ds]) / self.s
