"""`Embedding` for a large shell, whose quasiparticle operators are too large to diagonalise at every step."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array, issparse

from ldag.arrays import Array, components, dagger
from ldag.local.cut import Cut
from ldag.local.embedding import Embedding
from ldag.local.large.atom import Atom, atom_of
from ldag.local.large.operators import LargeOperators, Tables
from ldag.local.large.space import LargeSpace
from ldag.local.operators import Operators
from ldag.local.renormalisation import Renormalisation
from ldag.sparse import Matrix, assembled, block_eigenstates, eigenstates, entries, exponential_times
from ldag.symmetry.group import Group

# The diagonal stands for a matrix if first-order perturbation theory mixes no state by more than this weight.
NEARLY_DIAGONAL = 0.1
LEAST_CARRIED = 0.9  # the norm that an earlier φ must keep in another cut, to serve as a start
# Single precision halves the cost of the Hessian. It pays from so many amplitudes on, and serves to the end
# while Δ(1 − Δ) and Z are above that. At 0.03 it has stalled conjugate gradients in the last steps.
SINGLE_FROM, LEAST_FOR_SINGLE = 60_000, 0.05
# So much added curvature, relative to the hybridisation, hides that rounding at any Z. But the products are
# off by the rounding ÷ Δ(1 − Δ), so below that filling conjugate gradients would not converge.
CLEAR_OF_ROUNDING, LEAST_FILLING = 3e-6, 1e-4
MILD_METRIC = 300.0  # Up to this, the diagonal of W gives the size of a gradient well enough.
LARGEST_BLOCK = 1300  # states. A larger one costs more to diagonalise than it saves

# A space lives as long as a solution remembers it, so that a loop builds it once and a sweep keeps only one.
_TABLES: WeakValueDictionary[tuple[Atom, Cut], Tables] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class LargeEmbedding(Embedding):
    operators: LargeOperators
    in_single: bool = False

    @property
    def space(self) -> LargeSpace:
        return self.operators.space

    def exponential(self, matrix: Array, top: float) -> Array:
        """On the quasiparticles' side, which is whole."""
        space, blocks = self.space, []
        flat = np.append(-top, components(self.group.physical.hermitian, matrix))
        for sector in space.physical.sectors:
            B = self.operators.tables.one_body(flat, sector.valence, sector.index)
            blocks.append(np.sqrt(sector.rows) * exponential_times(B, sector.states.conj()))
        return self.normalised(space.joined(blocks))

    def carried(self, operators: Operators | None, c: Array) -> Array | None:
        moved = None if operators is None else self.space.carried(operators.space, c)
        return None if moved is None or np.linalg.norm(moved) < LEAST_CARRIED else self.normalised(moved)

    def gauge_moves(self, c: Array) -> Array:
        return self.operators.gauge_moves(c)

    def for_hessian(self, state: Renormalisation, fields: Array, added: float) -> Embedding:
        filling, hybridisation = state.s.min() ** 2, np.abs(fields[self.parts[0]]).max()
        is_hidden = filling > LEAST_FILLING and added > CLEAR_OF_ROUNDING * hybridisation
        is_enough = min(filling, state.partial_weights.min(initial=1)) > LEAST_FOR_SINGLE or is_hidden
        return replace(self, in_single=True) if self.size > SINGLE_FROM and is_enough else self

    def hamiltonian(self, fields: Array) -> Callable[[Array], Array]:
        return self.operators.hamiltonian(self.atomic, fields, in_single=self.in_single)

    def images(self, c: Array) -> Array:
        return self.operators.images(c, in_single=self.in_single)

    def reached(self, c: Array) -> Iterable[Array]:
        return self.operators.reached(c)

    def metric(self, state: Renormalisation, *, bounds_only: bool = False) -> Array:
        return np.append(*state.metric(bounds_only=bounds_only))

    def weighted(self, c: Array, metric: Array) -> Array:
        return self.operators.from_right(c, metric)

    def inverse_square(self, c: Array, metric: Array) -> float:
        space, total = self.space, 0.0
        for sector, block in zip(space.physical.sectors, space.blocks(space.unfolded(c)), strict=True):
            W = self.operators.tables.one_body(metric, sector.valence, sector.index)
            values, V = W.diagonal().real, None
            if values.max() > MILD_METRIC:
                values, V = rough_eigenstates(W, values)
            squares = (np.abs(block if V is None else V.conj().T @ block) ** 2).sum(axis=1)
            total += float(squares @ (1 / np.maximum(values, 0.5)))  # W ≥ ½ exactly
        return total

    def rough_inverse(
        self, fields: Array, metric: Array | float, energy: float, floor: float
    ) -> Callable[[Array], Array]:
        space, (left, right) = self.space, self.operators.one_sided(self.atomic, fields)
        levels, turns = [], []
        for sector, A in zip(space.physical.sectors, space.physical.blocks(left), strict=True):
            B = self.operators.tables.one_body(right + metric, sector.valence, sector.index)
            a, bath, baths = A.diagonal().real, B.diagonal().real.copy(), []
            atom, U = rough_eigenstates(A.T, np.abs(a + bath.min() - energy) + floor)
            if not _is_nearly_diagonal(B, np.abs(bath + a.min() - energy) + floor):
                baths = block_eigenstates(csr_array(B), LARGEST_BLOCK)
            for states, values, _ in baths:
                bath[states] = values
            levels.append(np.abs(bath[:, None] + atom - energy) + floor)
            turns.append((U, baths))
        if all(U is None and not baths for U, baths in turns):
            inverse = np.concatenate([1 / own.ravel() for own in levels])
            return lambda v: (self.flat(v) * inverse).view(float)

        def apply(v: Array) -> Array:
            results, stack = [], np.atleast_2d(v)
            blocks = space.blocks(space.unfolded(self.flat(stack)))
            for block, own, (U, baths) in zip(blocks, levels, turns, strict=True):
                block = block if U is None else block @ U
                divided = np.empty_like(block) if baths else block / own
                for states, _, V in baths:
                    divided[:, states] = V @ (dagger(V) @ block[:, states] / own[states])
                results.append((divided if U is None else divided @ dagger(U)).reshape(len(stack), own.size))
            flat = np.ascontiguousarray(np.hstack(results), space.physical.dtype)
            if space.is_folded:  # A diagonal need not keep time reversal.
                flat = (flat.real + flat.imag + space.time_reversed(flat.real - flat.imag)) / 2
            return flat.view(float).reshape(v.shape)

        return apply


def rough_eigenstates(matrix: Matrix, gaps: Array) -> tuple[Array, Matrix | None]:
    """Good enough to divide by, if the diagonal gives these denominators. None stands for the unit matrix."""
    if _is_nearly_diagonal(matrix, gaps):
        return matrix.diagonal().real, None
    if not issparse(matrix):
        return np.linalg.eigh(matrix)
    values, vectors = eigenstates(csr_array(matrix), LARGEST_BLOCK)
    return values, assembled(*entries(vectors), vectors.shape)


def _is_nearly_diagonal(matrix: Matrix, gaps: Array) -> bool:
    mixing = (abs(matrix) ** 2 @ (1 / gaps) - matrix.diagonal().real ** 2 / gaps) / gaps
    return bool(mixing.max() < NEARLY_DIAGONAL)


def large_embedding(group: Group, tensor: Array, levels: Array, columns: Array | None, cut: Cut) -> Embedding:
    atom = atom_of(group.physical, tensor, columns, cut.coupling)
    if (tables := _TABLES.get((atom, cut))) is None:
        tables = _TABLES[atom, cut] = Tables(LargeSpace.of(atom, cut))
    crystal_field = tables.space.physical.one_body(levels[None])[0]
    operators, interaction = LargeOperators.of(tables), tables.interaction
    return LargeEmbedding(group, operators, interaction, interaction + crystal_field, "full")
