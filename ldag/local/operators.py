"""The operators O_i whose expectation values y_i = ⟨c|O_i|c⟩ are all that the lattice sees of φ.

In order: the hybridisations (y = 2 Re Tr A†X), the quasiparticle densities (y = Tr BΔ), and the charges
that the double counting depends on. They are applied as stored tensors where those are small, and block
by block where they are not. Vectors here are flat arrays, real or complex as the space is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ldag.arrays import Array, combine, dagger
from ldag.atom.spin import Spin, pauli
from ldag.local.links import Link, links
from ldag.local.space import Space
from ldag.symmetry.group import Group

DENSE_DIMENSION = 360  # real numbers in c
DENSE_ENTRIES = 4e6
SPARSE_ENTRIES = 5e6

Entries = tuple[Array, Array, Array]  # rows, columns, values


@lru_cache(maxsize=256)
def charge_matrices(group: Group) -> tuple[Array, list[int]]:
    """N and the components of 2S that the spin type allows, and their places in (n, m_x, m_y, m_z)."""
    unpolarised = group.spin is Spin.DEGENERATE or (group.spin is Spin.SPINOR and group.reversible)
    places = [0] if unpolarised else [0, 3] if group.spin is Spin.COLLINEAR else [0, 1, 2, 3]
    return np.concatenate([np.eye(group.modes)[None], pauli(group.modes // 2)])[places], places


@lru_cache(maxsize=24)
def operators_of(space: Space, group: Group) -> "Operators":
    """The operators for the invariant matrices of `group`, which is the space's own or a subgroup."""
    directions = space.group.symmetrised(group.general)
    directions = directions.real if space.dtype.kind == "f" else directions
    return Operators(
        space,
        links(space, directions),
        space.one_body(group.hermitian),
        space.one_body(group.antihermitian),
        space.one_body(charge_matrices(group)[0]),
    )


@dataclass(frozen=True, eq=False)
class Operators:
    space: Space
    links: list[Link]
    densities: Array  # [i, flat], multiplying φ from the right
    gauges: Array  # [i, flat], the same for the anti-Hermitian matrices
    charges: Array  # [i, flat], multiplying φ from the left

    @cached_property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where the hybridisations, the densities and the charges stand among the operators."""
        first = len(self.densities) + len(self.gauges)
        second = first + len(self.densities)
        return slice(0, first), slice(first, second), slice(second, second + len(self.charges))

    @property
    def count(self) -> int:
        return self.parts[2].stop

    @cached_property
    def dense(self) -> Array | None:
        """All the operators as [i, flat, flat], if that is small."""
        size = self.space.dimension
        if size * self.space.dtype.itemsize > 8 * DENSE_DIMENSION or self.count * size**2 > DENSE_ENTRIES:
            return None
        stack = np.zeros((self.count * size, size), dtype=self.space.dtype)
        for rows, columns, values in self.entries():
            stack[rows, columns] = values
        return stack.reshape(self.count, size, size)

    @cached_property
    def sparse(self) -> Any:
        """All the operators as one sparse matrix [i × flat, flat], if that is small."""
        size = sum(2 * len(_active(link)) * link.elements[0].size ** 2 for link in self.links)
        if size > SPARSE_ENTRIES:
            return None
        from scipy.sparse import csr_array

        rows, columns, values = (np.concatenate(part) for part in zip(*self.entries(), strict=True))
        shape = (self.count * self.space.dimension, self.space.dimension)
        matrix = csr_array((values * (np.abs(values) > 1e-14), (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    def entries(self) -> Iterator[Entries]:
        """The matrix elements, with operator i in the rows from i × dimension."""
        size, spans = self.space.dimension, self.space.spans
        indices = np.arange(size, dtype=np.int32)
        for link in self.links:
            upper, lower = (indices[spans[i]] for i in (link.upper, link.lower))
            upper, lower = np.repeat(upper, len(lower)), np.tile(lower, len(upper))
            flat, shape = link.elements.reshape(len(link.elements), -1), link.elements.shape[1:]
            for j in _active(link).tolist():
                values = (flat.T @ link.couplings[j] @ flat.conj()).reshape(shape * 2).swapaxes(1, 2).ravel()
                yield j * size + upper, lower, values
                yield j * size + lower, upper, values.conj()
        rows, columns, sources = product_pattern(self.space)
        for i, flat in enumerate(self.densities, self.parts[1].start):
            yield i * size + rows, sources, flat[columns]
        for i, flat in enumerate(self.charges, self.parts[2].start):
            yield i * size + rows, columns, flat[sources]

    def images(self, c: Array) -> Array:
        """O_i c, as [i, flat]."""
        if self.dense is not None:
            return self.dense @ c
        if self.sparse is not None:
            return (self.sparse @ c).reshape(self.count, -1)
        result = np.zeros((self.count, len(c)), dtype=c.dtype)
        blocks, (hybrid, density, charge) = list(self.space.blocks(c)), self.parts
        outputs = list(self.space.blocks(result))
        for link in self.links:
            A, couplings = link.elements, link.couplings
            outputs[link.upper][hybrid] += _sandwiches(couplings, A, blocks[link.lower])
            outputs[link.lower][hybrid] += _sandwiches(couplings.conj(), dagger(A), blocks[link.upper])
        factors = zip(self.space.blocks(self.densities), self.space.blocks(self.charges), strict=True)
        for output, block, (right, left) in zip(outputs, blocks, factors, strict=True):
            output[density], output[charge] = block @ right, left @ block
        return result

    def measure(self, c: Array) -> Array:
        """y."""
        if self.dense is not None or self.sparse is not None:
            return (self.images(c) @ c.conj()).real
        blocks, adjoint = list(self.space.blocks(c)), self.space.adjoint(c)
        hybrid = np.zeros(self.parts[0].stop)
        for link in self.links:
            left = (link.elements @ blocks[link.lower]).reshape(len(link.elements), -1)
            right = (blocks[link.upper] @ link.elements).reshape(len(link.elements), -1)
            hybrid += 2 * (link.couplings.reshape(len(hybrid), -1) @ (left @ dagger(right)).ravel()).real
        bath, shell = self.space.product(adjoint, c).conj(), self.space.product(c, adjoint).conj()
        return np.concatenate([hybrid, (self.densities @ bath).real, (self.charges @ shell).real])

    def hamiltonian(self, atomic: Array, fields: Array) -> Callable[[Array], Array]:
        """c → F c, for F = atomic + Σ fields_i O_i."""
        if self.dense is not None:
            return self.matrix(atomic, fields).__matmul__
        if self.sparse is not None:
            local = left_product(self.space, atomic)
            return lambda c: local @ c + fields @ (self.sparse @ c).reshape(self.count, -1)
        return self._blockwise(atomic, fields)

    def matrix(self, atomic: Array, fields: Array) -> Array:
        """F as a dense matrix. Only where `dense` exists."""
        assert self.dense is not None
        rows, columns, sources = product_pattern(self.space)
        matrix = combine(fields, self.dense)
        matrix[rows, columns] += atomic[sources]
        return matrix

    def one_sided(self, atomic: Array, fields: Array) -> tuple[Array, Array]:
        """The parts of F that multiply φ from the left and from the right."""
        return atomic + fields[self.parts[2]] @ self.charges, fields[self.parts[1]] @ self.densities

    def _blockwise(self, atomic: Array, fields: Array) -> Callable[[Array], Array]:
        sides = list(zip(*(self.space.blocks(flat) for flat in self.one_sided(atomic, fields)), strict=True))
        hops = []
        for link in self.links:
            A = link.elements
            paired = combine(combine(fields[self.parts[0]], link.couplings).conj(), A)
            hops.append((link.upper, link.lower, np.hstack(list(A)), np.ascontiguousarray(dagger(paired))))
            hops.append((link.lower, link.upper, np.hstack(list(dagger(A))), paired))

        def apply(c: Array) -> Array:
            blocks = list(self.space.blocks(c))
            results = [
                left @ block + block @ right for block, (left, right) in zip(blocks, sides, strict=True)
            ]
            for target, source, outer, inner in hops:
                results[target] += outer @ (blocks[source] @ inner).reshape(outer.shape[1], -1)
            return np.concatenate([result.ravel() for result in results])

        return apply


@lru_cache(maxsize=24)
def product_pattern(space: Space) -> Entries:
    """Flat indices (ik, jk, ij) of every term of the product (a c)_ik = Σ a_ij c_jk."""
    terms = [np.broadcast_arrays(p[:, :, None, :], p[:, None, :, :], p[:, :, :, None]) for p in space.batches]
    rows, columns, sources = (
        np.concatenate([part.ravel() for part in parts]) for parts in zip(*terms, strict=True)
    )
    return rows.astype(np.int32), columns.astype(np.int32), sources.astype(np.int32)


def left_product(space: Space, flat: Array) -> Any:
    """c → flat × c as a sparse matrix."""
    from scipy.sparse import coo_array

    rows, columns, sources = product_pattern(space)
    return coo_array((flat[sources], (rows, columns)), shape=(space.dimension,) * 2)


def _active(link: Link) -> Array:
    return np.flatnonzero(np.abs(link.couplings).max(axis=(1, 2)) > 1e-11)


def _sandwiches(couplings: Array, elements: Array, block: Array) -> Array:
    """Σ couplings[j, p, q] elements[p] block elements[q]†, as [j, :, :]."""
    count, size, inner = elements.shape
    products = (elements.reshape(-1, inner) @ block) @ dagger(elements.reshape(-1, inner))
    products = products.reshape(count, size, count, size).swapaxes(1, 2).reshape(count**2, -1)
    return (couplings.reshape(len(couplings), -1) @ products).reshape(-1, size, size)
