"""One shell's local problem: its space of φ, its atomic Hamiltonian and the ansatz that restricts it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array, components, matrix_function
from ldag.atom import fock
from ldag.atom.spin import Spin
from ldag.local.operators import Operators, operators_of
from ldag.local.space import Space, space_of
from ldag.symmetry.detect import Evidence, find_symmetry
from ldag.symmetry.group import Group, diagonal_group

ANSATZES = ("full", "simplified", "diagonal")
SCATTERING_ENERGY = 3.4  # of two particles and two holes, in root-mean-square hoppings
FIRST_REACH = 1.2  # the largest β × the spread of H that a start may have


@dataclass(frozen=True, eq=False)
class Embedding:
    operators: Operators
    interaction: Array  # H_int, flat
    atomic: Array  # H_int + l, flat
    ansatz: str

    @property
    def space(self) -> Space:
        return self.operators.space

    @property
    def dimension(self) -> int:
        """The length of the paper's vector c."""
        return len(self._projectors) if self.ansatz == "simplified" else self.space.dimension

    @property
    def is_restricted(self) -> bool:
        return self.ansatz == "simplified" or (self.space.group.reversible and self.space.dtype.kind == "c")

    def restrict(self, c: Array) -> Array:
        """The part of c[..., flat] that the ansatz and time reversal allow."""
        if self.ansatz == "simplified":
            return (c @ self._projectors.conj().T).real @ self._projectors
        return (c + self.space.time_reversed(c)) / 2 if self.is_restricted else c

    def gauge_moves(self, c: Array) -> Array:
        """The changes of c that only rotate the quasiparticle orbitals, [i, flat]."""
        if self.ansatz == "simplified" or not len(self.operators.gauges):
            return np.zeros((0, len(c)), dtype=c.dtype)
        return self.space.product(c, self.operators.gauges)

    def expectation(self, flat: Array, c: Array) -> Array:
        """Tr(φ† A φ) for each operator in flat[..., dimension]."""
        return (flat @ self.space.product(c, self.space.adjoint(c)).conj()).real

    def state(self, root: Array) -> Array:
        """The normalised c of the operator φ ∝ root."""
        c = self.restrict(root * np.sqrt(self.space.rows))
        return c / np.linalg.norm(c)

    def uncorrelated(self, density: Array, basis: Array) -> Array:
        """φ = √P⁰, which has this Δ and R = 1. `basis` is the one that the densities were built from."""
        logit = matrix_function(lambda d: np.log(d / (1 - d)), density)
        exponent = components(basis, logit) @ self.operators.densities
        top = np.maximum(np.linalg.eigvalsh(logit), 0).sum()
        return self.state(self.space.function(lambda x: np.exp((x - top) / 2), exponent))

    def correlated(self, c: Array, mean_field: Array, width: float) -> Array:
        """About (1 − β(H − mean_field)) c: perturbation theory, held back where it would go too far."""
        space, fluctuation = self.space, self.atomic - mean_field
        image = space.product(fluctuation, c)
        mean = np.vdot(c, image).real
        spread = max(float(np.linalg.norm(image - mean * c)), 1e-300)
        beta = FIRST_REACH * np.tanh(spread / (SCATTERING_ENERGY * width * FIRST_REACH)) / spread
        factor = space.function(lambda energy: np.exp(np.arcsinh(beta * (mean - energy))), fluctuation)
        c = self.restrict(space.product(factor, c))
        return c / np.linalg.norm(c)

    def with_electrons(self, c: Array, electrons: float) -> Array:
        """c × exp(a N), normalised, with the a that gives this mean."""
        N, weights = np.arange(self.space.numbers.stop), np.bincount(self.space.electrons, np.abs(c) ** 2)
        exponent = 0.0
        for _ in range(60):
            shifted = weights * np.exp(exponent * (N - electrons))
            mean = shifted @ N / shifted.sum()
            variance = shifted @ (N - mean) ** 2 / shifted.sum()
            if abs(mean - electrons) < 1e-13 or variance < 1e-12 or abs(exponent) > 30:
                break
            exponent += np.clip((electrons - mean) / variance, -1, 1)
        c = c * np.exp(exponent / 2 * (self.space.electrons - electrons))
        return c / np.linalg.norm(c)

    def ground_state(self, fields: Array, guess: Array) -> Array:
        """The lowest state of F = atomic + Σ fields_i O_i that the ansatz allows."""
        apply = self.operators.hamiltonian(self.atomic, fields)
        dtype, top = self.space.dtype, np.vdot(guess, apply(guess)).real + 1

        def shifted(v: Array) -> Array:
            # Every allowed state of interest lies below zero, where the forbidden ones are put.
            allowed = self.restrict(np.ascontiguousarray(v).view(dtype))
            return self.restrict(apply(allowed) - top * allowed).view(float)

        size = len(guess.view(float))
        if self.operators.dense is not None:
            lowest = np.linalg.eigh(np.array([shifted(unit) for unit in np.eye(size)]))[1][:, 0]
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            F = LinearOperator((size, size), shifted, dtype=float)
            lowest = eigsh(F, 1, which="SA", v0=guess.view(float), tol=1e-11, ncv=min(size, 30))[1][:, 0]
        c = np.ascontiguousarray(lowest).view(dtype)
        return c * np.sign(np.vdot(c, guess) or 1)

    @cached_property
    def _projectors(self) -> Array:
        """The projectors on the eigenspaces of H_int, normalised, as [eigenspace, flat]."""
        values, vectors = self.space.eigenstates(self.interaction)
        keys = values + (np.ptp(values) + 1) * self.space.electrons
        ordered = np.sort(keys)
        starts = ordered[np.diff(ordered, prepend=-np.inf) > 1e-9 * (1 + np.abs(values).max())]
        masks = np.searchsorted(starts, keys, side="right") - 1 == np.arange(len(starts))[:, None]
        projectors = self.space.product(vectors, masks * self.space.adjoint(vectors)) * np.sqrt(
            self.space.rows
        )
        return projectors / np.linalg.norm(projectors, axis=1, keepdims=True)


def embedding(
    group: Group, tensor: Array, levels: Array, columns: Array | None, numbers: range, ansatz: str
) -> Embedding:
    """The local problem of a shell with this symmetry, keeping the electron numbers in `numbers`."""
    operators = operators_of(space_of(group_of_ansatz(group, tensor, columns, ansatz), numbers), group)
    interaction = operators.space.two_body(fock.with_spin(tensor))
    crystal_field = components(group.hermitian, levels) @ operators.densities
    return Embedding(operators, interaction, interaction + crystal_field, ansatz)


def group_of_ansatz(group: Group, tensor: Array, columns: Array | None, ansatz: str) -> Group:
    """What φ commutes with. A restricted φ has more symmetry than the problem."""
    if ansatz == "diagonal":
        return diagonal_group(group.spin, group.modes)
    if ansatz == "simplified":
        nothing = np.zeros((1, group.modes, group.modes))
        return find_symmetry(Evidence(nothing, tensor, columns, Spin.DEGENERATE, None, 1e-9), "auto")[0]
    return group
