"""Keeping the idle quasiparticle of an empty or full orbital from serving another orbital as a ghost.

Where no symmetry forbids it, that quasiparticle lowers f by turning its column of R towards a partly filled
orbital, and R loses its rank. That is no longer the Gutzwiller approximation. The penalty

    P = κ/2 ‖[G, u(Δ)]‖²/Z̄,    G = R†R,    Z̄ = Tr G/M,    u = −1 at a filling of 0, +1 at 1, 0 in between

keeps such a column orthogonal to the others. P grows with R like the hopping energy, and is the same in every
basis and gauge. It vanishes, with its gradient, if no orbital is nearly empty or full, or if a symmetry would
keep the columns apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldag.arrays import Array, components, dagger, hermitian_part, overlaps
from ldag.local.renormalisation import LOCALISED_Z, Renormalisation
from ldag.system.problem import Problem

STRENGTH = 10.0  # κ in energy scales. A ghost gains about one of those for each unit of ‖G‖²/Z̄
# The filling at which P fades. Ghosts return below it, so it is as small as a descent has to make Δ.
FADING = 1e-10


@dataclass(frozen=True, eq=False)
class RankPenalty:
    """P of one site. Matrices are in the eigenvectors of Δ, derivatives in (hybridisations, densities)."""

    site: Renormalisation
    kappa: float  # for all the site's shells
    idle: float  # the filling from which u is 0

    @property
    def value(self) -> float:
        return float(self.terms @ self.terms) / 2

    @cached_property
    def terms(self) -> Array:
        """The components of the commutator, scaled so that P is half the sum of their squares."""
        return components(self._scaled_basis, self._C)

    @cached_property
    def jacobian(self) -> Array:
        """Of the terms."""
        dC = self._dG * self._steps
        dC[-len(self._du) :] += self._G @ self._du - self._du @ self._G
        return overlaps(self._scaled_basis, dC) - np.outer(self.terms, self._d_log_Z) / 2

    @property
    def gradient(self) -> Array:
        return self.terms @ self.jacobian

    @property
    def hessian(self) -> Array:
        """Gauss and Newton's, and then the second derivatives of Z̄, G, u and R."""
        site, G, C, dG, densities = self._soft, self._G, self._C, self._dG, slice(-len(self._du), None)
        by_G = self._strength * C * self._steps - self.value / self._trace * np.eye(len(G))
        by_u = self._strength * (G @ C - C @ G)
        half = self.jacobian.T @ self.jacobian / 2
        half += np.outer(self.value / 2 * self._d_log_Z - self.gradient, self._d_log_Z) / 2
        half += overlaps(site.natural_dR, site.natural_dR @ by_G)
        half[:, densities] += self._strength * overlaps(dG @ C - C @ dG, self._du)
        second = np.einsum("ba,acb,iac->ibc", by_u, self._divided_differences(2), site.natural_hermitian)
        half[densities, densities] += overlaps(site.natural_hermitian, second)
        return (
            half + half.T + site.curvature(components(site.natural_intertwiners, 2 * site.natural_R @ by_G))
        )

    @cached_property
    def _soft(self) -> Renormalisation:
        """At its bound an orbital's column of R is 0/0. Here it fades, so that P stays smooth."""
        return replace(self.site, softening=FADING)

    @cached_property
    def _G(self) -> Array:
        return dagger(self._soft.natural_R) @ self._soft.natural_R

    @cached_property
    def _dG(self) -> Array:
        return 2 * hermitian_part(dagger(self._soft.natural_R) @ self._soft.natural_dR)

    @cached_property
    def _steps(self) -> Array:
        u = self._u(self.site.fillings)
        return u - u[:, None]

    @cached_property
    def _du(self) -> Array:
        """∂u(Δ)/∂(densities), by Daleckii and Krein's formula."""
        return self._soft.natural_hermitian * self._divided_differences(1)

    @cached_property
    def _C(self) -> Array:
        """The commutator."""
        return self._G * self._steps

    @cached_property
    def _trace(self) -> float:
        """M Z̄, kept off zero."""
        return float(np.trace(self._G).real) + LOCALISED_Z

    @cached_property
    def _d_log_Z(self) -> Array:
        return np.einsum("iaa->i", self._dG).real / self._trace

    @property
    def _strength(self) -> float:
        """κ/Z̄."""
        return self.kappa * len(self._G) / self._trace

    @cached_property
    def _scaled_basis(self) -> Array:
        orbitals, basis = self.site.orbitals, self.site.group.quasiparticle.antihermitian
        return np.sqrt(self._strength) * dagger(orbitals) @ basis @ orbitals

    def _u(self, fillings: Array) -> Array:
        """Cubic at either end, so that it has two continuous derivatives."""
        empty, full = 1 - fillings / self.idle, 1 - (1 - fillings) / self.idle
        return np.where(full.real > 0, full**3, 0) - np.where(empty.real > 0, empty**3, 0)

    def _divided_differences(self, order: int) -> Array:
        """u[d_a, d_b] or u[d_a, d_b, d_c]. Small imaginary parts keep equal fillings apart."""
        offset = self.idle * (1e-7j if order == 1 else 1e-5j)
        points = np.ix_(*(self.site.fillings + offset * (i - order / 2) for i in range(order + 1)))
        table = [self._u(point) for point in points]
        for span in range(1, order + 1):
            table = [
                (table[i + 1] - table[i]) / (points[i + span] - points[i]) for i in range(len(table) - 1)
            ]
        return table[0].real


def rank_penalties(problem: Problem, sites: list[Renormalisation]) -> list[RankPenalty | None]:
    """For each impurity. None where P vanishes identically, or where the ghosts are meant."""
    return [
        RankPenalty(site, STRENGTH * impurity.copies * problem.system.scale, problem.idle)
        if site.group.is_plain
        and site.group.physical.mixes_orbitals
        and min(site.fillings[0], 1 - site.fillings[-1]) < problem.idle
        else None
        for impurity, site in zip(problem.impurities, sites, strict=True)
    ]
