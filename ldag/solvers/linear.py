"""Solving Newton's equation (Hessian + shift × metric) step = −gradient: directly if small, else iteratively."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ldag.arrays import Array
from ldag.local.operators import DENSE_DIMENSION
from ldag.solvers.tangent import SiteTangent, Tangent

MOST_PRODUCTS = 400
PRECONDITIONER_ENTRIES = 1.5e7


class Equation(Protocol):
    def step(self, shift: float, accuracy: float, *, descending: bool) -> Array | float:
        """The step. If `descending` and the matrix is not positive, a shift to try in its place."""

    def way_down(self, shift: float) -> Array | None:
        """A direction whose curvature is below −shift, if there is one."""


def equation(tangent: Tangent) -> Equation:
    own = {
        site.slot.index: DENSE_DIMENSION + 1 if site.embedding.operators.dense is None else len(site.gradient)
        for site in tangent.sites
    }
    sizes = dict(sorted(item for part in tangent.problem.shells.team.gather(own) for item in part.items()))
    if sum(sizes.values()) > DENSE_DIMENSION:
        return Iterative(tangent)
    return Direct(tangent, np.repeat([index in own for index in sizes], list(sizes.values())))


@dataclass(frozen=True, eq=False)
class Direct:
    """Every rank solves the whole equation, and so takes the very steps of a serial run."""

    tangent: Tangent
    own: Array  # which entries of all the sites' amplitudes are this rank's

    def _whole(self, part: Array) -> Array:
        """From part[..., this rank's amplitudes]."""
        whole = np.zeros((*part.shape[:-1], len(self.own)))
        whole[..., self.own] = part
        return self.tangent.problem.shells.team.sum(whole)

    @cached_property
    def _jacobian(self) -> Array:
        return self._whole(self.tangent.pull(np.eye(self.tangent.problem.count)))

    @cached_property
    def _local(self) -> Array:
        """2(F − E) on the tangent space, and a positive number on the rest."""
        size = len(self.tangent.gradient)
        matrix, scale = np.zeros((size, size)), self.tangent.problem.system.scale
        for site in self.tangent.sites:
            F = _as_real(site.embedding.operators.matrix(site.embedding.atomic, site.fields))
            F.flat[:: len(F) + 1] -= site.energy + scale / (2 * site.slot.site.multiplicity)
            matrix[site.slot.c, site.slot.c] = site.project(site.project(2 * site.slot.site.multiplicity * F).T)
        matrix.flat[:: size + 1] += scale
        if (team := self.tangent.problem.shells.team).size == 1:
            return matrix
        whole = np.zeros((len(self.own),) * 2)
        whole[np.ix_(self.own, self.own)] = matrix
        return team.sum(whole)

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        """The Hessian and the metric."""
        expansion, J = self.tangent.expansion, self._jacobian
        ruled = expansion.ruler @ J
        metric = ruled.T @ ruled
        metric.flat[:: len(metric) + 1] += 1
        return self._local + J.T @ (expansion.hessian @ J), metric

    def step(self, shift: float, accuracy: float, *, descending: bool) -> Array | float:
        hessian, metric = self._matrices
        matrix = hessian + shift * metric
        if descending and not _is_positive(matrix):
            return 4 * shift
        return np.linalg.solve(matrix, -self._whole(self.tangent.gradient))[self.own]

    def way_down(self, shift: float) -> Array | None:
        hessian, metric = self._matrices
        if _is_positive(hessian + shift * metric):
            return None
        inverse = np.linalg.inv(np.linalg.cholesky(metric))
        return (np.linalg.eigh(inverse @ hessian @ inverse.T)[1][:, 0] @ inverse)[self.own]


@dataclass(frozen=True, eq=False)
class Iterative:
    """Conjugate gradients, which also meet any negative curvature on their way."""

    tangent: Tangent

    def step(self, shift: float, accuracy: float, *, descending: bool) -> Array | float:
        step, down = self._conjugate_gradients(-self.tangent.gradient, shift, accuracy, descending)
        if down is None:
            return step
        curvature = self.tangent.dot(down, self.tangent.hessian(down)) / self.tangent.length(down) ** 2
        return max(3 * shift, -2 * curvature)

    def way_down(self, shift: float) -> Array | None:
        def noise(site: SiteTangent, v: Array) -> Array:
            return site.project(np.random.default_rng(site.slot.index).normal(size=len(v)))

        # The residual cannot fall below the share of an unstable mode, about 1/√size, without meeting it.
        return self._conjugate_gradients(self.tangent.each(noise, self.tangent.gradient), shift, 3e-5, True)[1]

    def _conjugate_gradients(
        self, residual: Array, shift: float, accuracy: float, descending: bool
    ) -> tuple[Array, Array | None]:
        """The solution, and the first direction of negative curvature if `descending`."""
        tangent, precondition = self.tangent, self._preconditioner(shift)
        solution, direction = np.zeros_like(residual), precondition(residual)
        first = size = tangent.dot(residual, direction)
        for _ in range(MOST_PRODUCTS):
            if size <= accuracy**2 * first:
                break
            image = tangent.hessian(direction, shift)
            curvature = tangent.dot(direction, image)
            if curvature <= 0 and descending:
                return solution, direction
            solution, residual = solution + size / curvature * direction, residual - size / curvature * image
            search = precondition(residual)
            size, last = tangent.dot(residual, search), size
            direction = search + size / last * direction
        return solution, None

    @cached_property
    def _atomic_bases(self) -> dict[int, tuple[Array, Array, Array]]:
        """For each site: F without the hybridisation, as its eigenvalues and its bases on either side of φ."""
        bases = {}
        for site in self.tangent.sites:
            space = site.embedding.space
            left, right = map(space.eigenstates, site.embedding.operators.one_sided(site.embedding.atomic, site.fields))
            levels = left[0] + space.adjoint(right[0]) - site.energy
            floor = 1e-3 * self.tangent.problem.system.scale
            bases[site.slot.index] = 2 * site.slot.site.multiplicity * (np.abs(levels) + floor), left[1], right[1]
        return bases

    def _atomic_inverse(self, site: SiteTangent, v: Array, shift: float) -> Array:
        (levels, left, right), space = self._atomic_bases[site.slot.index], site.embedding.space
        flat = np.ascontiguousarray(v).view(space.dtype)
        return site.project(space.divided(flat, levels + shift, left, right).view(float))

    def _preconditioner(self, shift: float) -> Callable[[Array], Array]:
        """The inverse of the atomic part plus the stiffest modes of g″, by Woodbury's identity."""
        tangent, expansion, team = self.tangent, self.tangent.expansion, self.tangent.problem.shells.team
        frame, inverse = tangent.frame
        ruler = expansion.ruler @ frame
        values, modes = np.linalg.eigh(frame.T @ expansion.hessian @ frame + shift * ruler.T @ ruler)
        most = max(4, int(PRECONDITIONER_ENTRIES / max(team.gather(len(tangent.gradient)))))
        kept = np.flatnonzero(values > 3 * tangent.problem.system.scale)[-most:]
        stiff = tangent.pull((modes[:, kept] * np.sqrt(values[kept])).T @ inverse)
        softened = np.empty_like(stiff)
        for site in tangent.sites:
            softened[:, site.slot.c] = self._atomic_inverse(site, stiff[:, site.slot.c], shift)
        inner = np.linalg.inv(np.eye(len(kept)) + team.sum(stiff @ softened.T))

        def apply(v: Array) -> Array:
            plain = tangent.each(lambda site, part: self._atomic_inverse(site, part, shift), v)
            return plain - (inner @ team.sum(softened @ v)) @ softened

        return apply


def _as_real(matrix: Array) -> Array:
    """The matrix that acts on real views as this one does on complex vectors."""
    if np.isrealobj(matrix):
        return matrix
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def _is_positive(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
