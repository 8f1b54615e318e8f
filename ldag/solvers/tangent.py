"""The ways in which φ can change at one point, and the derivatives of f along them.

With J = ∂y/∂c, the gradient is 2(F − E)c and the Hessian is 2(F − E) + Jᵀ g″ J. Changes of the norm and of
the gauge are projected out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ldag.arrays import Array
from ldag.local.embedding import Embedding
from ldag.local.renormalisation import Renormalisation
from ldag.solvers.functional import Expansion, Point
from ldag.solvers.problem import Problem, Slot

COLUMNS_AT_ONCE = 2**15  # of a wide array that is changed in place


@dataclass(frozen=True, eq=False)
class SiteTangent:
    """One site's part. Vectors are real views of its flat arrays."""

    slot: Slot
    embedding: Embedding
    state: Renormalisation
    fields: Array  # of F, for one shell
    apply: Callable[[Array], Array]  # F, on flat arrays
    energy: float  # ⟨F⟩
    fixed: Array  # orthonormal rows: c and its gauge moves
    jacobian: Array  # J, [y, vector]
    gradient: Array

    def project(self, v: Array) -> Array:
        if self.embedding.is_restricted:
            v = self.embedding.restrict(np.ascontiguousarray(v).view(self.embedding.space.dtype)).view(float)
        return v - (v @ self.fixed.T) @ self.fixed

    def projected(self, matrix: Array) -> Array:
        """A symmetric matrix, projected on both sides. It may be changed in place."""
        if self.embedding.is_restricted:
            return self.project(self.project(matrix).T)
        along = self.fixed @ matrix
        along -= along @ self.fixed.T @ self.fixed / 2
        matrix -= np.vstack([self.fixed, along]).T @ np.vstack([along, self.fixed])
        return matrix

    def curve(self, v: Array, shift: float) -> Array:
        """(2(F − E) + shift × metric) v, for all the site's shells."""
        flat = v.view(self.embedding.space.dtype)
        image = 2 * self.slot.site.multiplicity * (self.apply(flat) - self.energy * flat)
        return self.project(
            (image + shift * self.embedding.space.product(flat, self.metric) if shift else image).view(float)
        )

    @cached_property
    def metric(self) -> Array:
        """W, flat. It multiplies φ from the right."""
        return self._flat(*self.state.metric())

    def squared_length(self, v: Array) -> float:
        flat = v.view(self.embedding.space.dtype)
        return float(np.vdot(flat, self.embedding.space.product(flat, self.metric)).real)

    def squared_slope(self) -> float:
        return self._divided_square(self.metric)

    def squared_gradient(self) -> float:
        """What only presses an empty or full orbital against its bound counts by the energy it gives."""
        if (
            self.state.at_edge
            and self.state.inwards @ self.jacobian[self.embedding.operators.parts[1]] @ self.gradient > 0
        ):
            return self._divided_square(self._flat(*self.state.metric(bounds_only=True)))
        return float(self.gradient @ self.gradient)

    def _divided_square(self, metric: Array) -> float:
        space = self.embedding.space
        scaled = space.product(
            self.gradient.view(space.dtype), space.function(lambda w: np.maximum(w, 0.5) ** -0.5, metric)
        )
        return float(np.vdot(scaled, scaled).real)

    def _flat(self, constant: float, densities: Array) -> Array:
        return constant * self.embedding.space.identity + densities @ self.embedding.operators.densities


@dataclass(frozen=True, eq=False)
class Tangent:
    problem: Problem
    expansion: Expansion
    sites: list[SiteTangent]
    added: Callable[[Array], float] = lambda _: 0.0  # to f, for a change of y

    @classmethod
    def at(cls, problem: Problem, point: Point, expansion: Expansion) -> "Tangent":
        states = dict(zip(problem.slots, point.sites, strict=True))
        sites = problem.shells.team.map(
            lambda own: _site(*own, states[own[0]], expansion.fields), list(problem.own(point.c))
        )
        return cls(problem, expansion, sites)

    def stiffened(self, matrix: Array, centre: Array) -> "Tangent":
        """With ½ (δy − centre)·matrix (δy − centre) added to f."""
        old = self.expansion
        expansion = replace(old, hessian=old.hessian + matrix, pull=old.pull - matrix @ centre)
        return replace(
            self, expansion=expansion, added=lambda change: change @ matrix @ (change / 2 - centre)
        )

    def dot(self, left: Array, right: Array) -> float:
        return self.problem.shells.team.dot(left, right)

    def each(self, function: Callable[[SiteTangent, Array], Array], v: Array) -> Array:
        return self.problem.joined(
            self.problem.shells.team.map(lambda s: function(s, v[s.slot.c]), self.sites)
        )

    def observe(self, v: Array) -> Array:
        """J v."""
        y = np.zeros(self.problem.count)
        for site in self.sites:
            y[site.slot.y] = site.jacobian @ v[site.slot.c]
        return self.problem.shells.team.sum(y)

    def pull(self, fields: Array) -> Array:
        """Jᵀ fields, for fields[..., y]."""
        empty = np.zeros((*fields.shape[:-1], 0))
        return np.concatenate([empty, *(fields[..., s.slot.y] @ s.jacobian for s in self.sites)], axis=-1)

    @cached_property
    def gram(self) -> Array:
        """J Jᵀ."""
        gram = np.zeros((self.problem.count,) * 2)
        for site in self.sites:
            gram[site.slot.y, site.slot.y] = site.jacobian @ site.jacobian.T
        return self.problem.shells.team.sum(gram)

    @cached_property
    def slack_gradient(self) -> Array:
        return self.problem.joined([site.gradient for site in self.sites])

    @cached_property
    def gradient(self) -> Array:
        return self.slack_gradient + self.pull(self.expansion.pull)

    def hessian(self, v: Array, shift: float = 0.0) -> Array:
        """(Hessian + shift × metric) v."""
        return self.each(lambda site, part: site.curve(part, shift), v) + self.pull(
            self.expansion.hessian @ self.observe(v)
        )

    def length(self, v: Array) -> float:
        return self._root_of_sum(lambda site: site.squared_length(v[site.slot.c]))

    @cached_property
    def slope(self) -> float:
        """The fastest fall of f per unit of length."""
        return self._root_of_sum(SiteTangent.squared_slope)

    @property
    def gradient_size(self) -> float:
        return self._root_of_sum(SiteTangent.squared_gradient)

    def _root_of_sum(self, square: Callable[[SiteTangent], float]) -> float:
        return float(
            np.sqrt(abs(self.problem.shells.team.sum(np.asarray(sum(map(square, self.sites)), dtype=float))))
        )


def _site(
    slot: Slot, embedding: Embedding, c: Array, state: Renormalisation, all_fields: Array
) -> SiteTangent:
    fields = all_fields[slot.y] / slot.site.multiplicity
    apply = embedding.operators.hamiltonian(embedding.atomic, fields)
    fixed = _orthonormal(np.vstack([c, embedding.gauge_moves(c)]).view(float))
    images = embedding.operators.images(c)
    jacobian = (embedding.restrict(images) if embedding.ansatz == "simplified" else images).view(float)
    along = jacobian @ fixed.T
    for part in _column_blocks(jacobian):
        jacobian[:, part] -= along @ fixed[:, part]
    jacobian *= 2
    image = apply(c)
    energy = float(np.vdot(c, image).real)
    gradient = 2 * slot.site.multiplicity * embedding.restrict(image - energy * c).view(float)
    return SiteTangent(
        slot, embedding, state, fields, apply, energy, fixed, jacobian, gradient - gradient @ fixed.T @ fixed
    )


def _orthonormal(rows: Array) -> Array:
    """In place, and twice, since the moves between nearly empty orbitals are tiny."""
    for _ in range(2 if len(rows) > 1 else 0):
        values, vectors = np.linalg.eigh(rows @ rows.T)
        kept = values > 1e-14
        turn = (vectors[:, kept] / np.sqrt(values[kept])).T
        for part in _column_blocks(rows):
            rows[: len(turn), part] = turn @ rows[:, part]
        rows = rows[: len(turn)]
    return rows


def _column_blocks(array: Array) -> list[slice]:
    return [slice(start, start + COLUMNS_AT_ONCE) for start in range(0, array.shape[1], COLUMNS_AT_ONCE)]
