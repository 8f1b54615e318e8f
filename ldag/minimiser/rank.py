"""Keeping the idle quasiparticle of an empty or full orbital from serving another orbital as a ghost.

Where no symmetry forbids it, that quasiparticle lowers f by turning its column of R towards a partly filled
orbital, and R loses its rank. That is no longer the Gutzwiller approximation. The penalty

    P = κ/2 ‖[R†R, u(Δ)]‖²,    u = −1 at a filling of 0, +1 at 1, and 0 wherever an orbital is partly filled

keeps such a column orthogonal to the others. P is the same in every basis and gauge. It vanishes, with its
gradient, if no orbital is nearly empty or full, or if a symmetry would keep the columns apart.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array, components, dagger, overlaps
from ldag.local.renormalisation import Renormalisation
from ldag.system.problem import Problem

IDLE = 0.05  # u is 0 from this filling on. A ghost holds at most about 0.01 of an electron or a hole
STRENGTH = 10.0  # κ in energy scales. A ghost gains about (hopping)²/(its level) for each unit of |R†R|²


@dataclass(frozen=True, eq=False)
class RankPenalty:
    """P of one site, with every matrix in the eigenvectors of Δ."""

    site: Renormalisation
    strength: float  # κ, for all the site's shells

    @property
    def value(self) -> float:
        return self.strength / 2 * float(np.linalg.norm(self._C)) ** 2

    @property
    def slope_in_R(self) -> Array:
        return components(self.site.natural_intertwiners, 2 * self.site.natural_R @ self._by_gram)

    @property
    def slope_in_density(self) -> Array:
        return components(self._du, self._by_u)

    @property
    def hessian(self) -> Array:
        """In (hybridisations, densities), without the term slope_in_R · ∂²R."""
        site, C, du, first = self.site, self._C, self._du, len(self.site.natural_intertwiners)
        dR, basis = site.natural_dR, site.natural_hermitian
        dG = dagger(site.natural_R) @ dR + dagger(dR) @ site.natural_R
        dC = dG * self._steps
        dC[first:] += self._gram @ du - du @ self._gram
        half = self.strength / 2 * overlaps(dC, dC) + overlaps(dR, dR @ self._by_gram)
        half[:, first:] += self.strength * overlaps(dG @ C - C @ dG, du)
        bends = np.einsum("ba,acb,iac->ibc", self._by_u, _divided_differences(site.fillings, 2), basis)
        half[first:, first:] += overlaps(basis, bends)
        return half + half.T

    @cached_property
    def _gram(self) -> Array:
        return dagger(self.site.natural_R) @ self.site.natural_R

    @cached_property
    def _steps(self) -> Array:
        u = _idleness(self.site.fillings)
        return u - u[:, None]

    @cached_property
    def _C(self) -> Array:
        """The commutator."""
        return self._gram * self._steps

    @cached_property
    def _by_gram(self) -> Array:
        """∂P/∂(R†R)."""
        return self.strength * self._C * self._steps

    @cached_property
    def _by_u(self) -> Array:
        """∂P/∂u(Δ)."""
        return self.strength * (self._gram @ self._C - self._C @ self._gram)

    @cached_property
    def _du(self) -> Array:
        """∂u(Δ)/∂(densities), by Daleckii and Krein's formula."""
        return self.site.natural_hermitian * _divided_differences(self.site.fillings, 1)


def rank_penalties(problem: Problem, sites: list[Renormalisation]) -> list[RankPenalty | None]:
    """For each impurity. None where P vanishes identically, or where the ghosts are meant."""
    return [
        RankPenalty(site, STRENGTH * impurity.copies * problem.system.scale)
        if problem.keeps_rank
        and site.group.is_plain
        and site.group.physical.mixes_orbitals
        and _idleness(site.fillings).any()
        else None
        for impurity, site in zip(problem.impurities, sites, strict=True)
    ]


def _idleness(fillings: Array) -> Array:
    """u, with two continuous derivatives."""
    empty, full = 1 - fillings / IDLE, 1 - (1 - fillings) / IDLE
    return np.where(full.real > 0, full**3, 0) - np.where(empty.real > 0, empty**3, 0)


def _divided_differences(fillings: Array, order: int) -> Array:
    """u[d_a, d_b] or u[d_a, d_b, d_c]. Small imaginary parts keep equal fillings apart."""
    offset = 1e-8j if order == 1 else 1e-6j
    points = np.ix_(*(fillings + offset * (i - order / 2) for i in range(order + 1)))
    table = [_idleness(point) for point in points]
    for span in range(1, order + 1):
        table = [(table[i + 1] - table[i]) / (points[i + span] - points[i]) for i in range(len(table) - 1)]
    return table[0].real
