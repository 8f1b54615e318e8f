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
from ldag.local.renormalisation import EDGE
from ldag.solvers.functional import Expansion, Point
from ldag.solvers.problem import Problem, Slot

HOLD = 1e3  # how much longer a step counts that moves a held orbital
COLUMNS_AT_ONCE = 2**15  # of a wide array that is changed in place


@dataclass(frozen=True, eq=False)
class SiteTangent:
    """One site's part. Vectors are real views of its flat arrays."""

    slot: Slot
    embedding: Embedding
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

    def curve(self, v: Array) -> Array:
        """2(F − E) v, for all the site's shells."""
        flat = v.view(self.embedding.space.dtype)
        return self.project(2 * self.slot.site.multiplicity * (self.apply(flat) - self.energy * flat).view(float))


@dataclass(frozen=True, eq=False)
class Tangent:
    problem: Problem
    expansion: Expansion
    sites: list[SiteTangent]
    added: Callable[[Array], float] = lambda _: 0.0  # to f, for a change of y

    @classmethod
    def at(cls, problem: Problem, point: Point, expansion: Expansion) -> "Tangent":
        sites = problem.shells.team.map(lambda own: _site(*own, expansion.fields), list(problem.own(point.c)))
        return cls(problem, expansion, sites)

    def stiffened(self, matrix: Array, centre: Array) -> "Tangent":
        """With ½ (δy − centre)·matrix (δy − centre) added to f."""
        old = self.expansion
        expansion = replace(old, hessian=old.hessian + matrix, pull=old.pull - matrix @ centre)
        return replace(self, expansion=expansion, added=lambda change: change @ matrix @ (change / 2 - centre))

    def dot(self, left: Array, right: Array) -> float:
        return self.problem.shells.team.dot(left, right)

    def each(self, function: Callable[[SiteTangent, Array], Array], v: Array) -> Array:
        return self.problem.joined(self.problem.shells.team.map(lambda s: function(s, v[s.slot.c]), self.sites))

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
        y, ruler = self.observe(v), self.expansion.ruler
        fields = self.expansion.hessian @ y + shift * (ruler @ y) @ ruler
        return self.each(SiteTangent.curve, v) + shift * v + self.pull(fields)

    def length(self, v: Array) -> float:
        """The size of a step, counting the changes of R and of s/s that it brings. Its square is the metric."""
        change = self.expansion.ruler @ self.observe(v)
        return float(np.sqrt(self.dot(v, v) + change @ change))

    @cached_property
    def frame(self) -> tuple[Array, Array]:
        """J = frame × orthonormal rows, and the left inverse of that frame."""
        values, vectors = np.linalg.eigh(self.gram)
        kept = values > 1e-14 * max(values[-1], 1e-6)
        return vectors[:, kept] * np.sqrt(values[kept]), (vectors[:, kept] / np.sqrt(values[kept])).T

    @cached_property
    def _modes(self) -> tuple[float, Array, Array, Array]:
        """The gradient's square outside the rows of J. Then, for each mode of the metric: the gradient's square,
        the metric, and the rows of the ruler that measure it."""
        g, (frame, inverse) = self.slack_gradient, self.frame
        along, square = inverse @ self.observe(g), self.dot(g, g)
        rows, values, modes = np.linalg.svd(self.expansion.ruler @ frame, full_matrices=False)
        return max(square - along @ along, 1e-15 * square), (modes @ along) ** 2, 1 + values**2, rows

    def slope(self) -> float:
        """The fastest fall of f per unit of length."""
        outside, squares, metric, _ = self._modes
        return float(np.sqrt(outside + (squares / metric).sum()))

    def within_bounds(self, point: Point, negligible: float) -> tuple["Tangent", float]:
        """Treat empty and full orbitals as active bounds, and give the norm of the gradient that is left.

        Such an orbital counts by the energy that it can still give. Once that is negligible, it is held still.
        """
        g, inwards = self.slack_gradient, np.zeros(self.problem.count)
        for slot, site in zip(self.problem.slots, point.sites, strict=True):
            if site.at_edge:
                inwards[slot.parts[1]] = site.inwards
        if not inwards.any() or inwards @ self.observe(g) <= 0:
            return self, float(np.sqrt(self.dot(g, g)))
        outside, squares, metric, rows = self._modes
        bound, ruler = metric > 0.01 / EDGE, self.expansion.ruler
        left = (squares / metric)[bound].sum()
        size = float(np.sqrt(outside + squares[~bound].sum() + left))
        if left > negligible**2:
            return self, size
        held = ruler + HOLD * rows[:, bound] @ (rows[:, bound].T @ ruler)
        return replace(self, expansion=replace(self.expansion, ruler=held)), size


def _site(slot: Slot, embedding: Embedding, c: Array, all_fields: Array) -> SiteTangent:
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
    energy = np.vdot(c, image).real
    gradient = 2 * slot.site.multiplicity * embedding.restrict(image - energy * c).view(float)
    return SiteTangent(slot, embedding, fields, apply, energy, fixed, jacobian, gradient - gradient @ fixed.T @ fixed)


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
