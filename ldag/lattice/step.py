"""Filling the quasiparticle bands H_qp − μ = R̃† t R̃ + (λ − μ on the shells, −μ on the spectators).

Here the basis at each k starts with the correlated orbitals, so that S is the same unit matrix everywhere.
R takes the quasiparticle orbitals to the physical ones, and need not be square.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ldag import fermi
from ldag.arrays import Array, dagger, times
from ldag.atom.spin import Spin
from ldag.lattice import quadrature
from ldag.parallel import SERIAL, Team

CHUNK_ENTRIES = 2**15  # of one array in one chunk of k-points, so that the chunk stays in the cache


@dataclass(frozen=True, eq=False)
class Lattice:
    hopping: Array  # t[channel, k, band, band]. For a continuum, k holds t at x = 0 and at x = 1
    weights: Array  # [k]
    correlated: int  # how many of the leading bands are the shells' physical orbitals
    electrons: float  # of the quasiparticles
    spin: Spin
    kT: float
    continuum: str | None = None  # "bethe" or "cubic", in place of a mesh
    team: Team = SERIAL
    narrows: bool = False  # whether kT is a variable, as in `narrowing`

    @property
    def spectators(self) -> int:
        return self.hopping.shape[-1] - self.correlated


@dataclass(frozen=True, eq=False)
class Chunk:
    """The quasiparticle states at some k-points of one channel."""

    channel: int
    weights: Array  # [k], with the spin degeneracy
    hopping: Array  # t[k, orbital, orbital] among the correlated orbitals
    energies: Array  # [k, state], from μ
    occupations: Array  # [k, state]
    vectors: Array  # [k, quasiparticle orbital and then spectator, state]
    currents: Array  # S† t R̃ × vectors, [k, orbital, state]


@dataclass(frozen=True, eq=False)
class Filling:
    """The lattice step's result. Matrices are for one spin."""

    lattice: Lattice
    chunks: list[Chunk]
    density: Array  # Δ[channel, quasiparticle, quasiparticle]
    kinetic: Array  # K[channel, orbital, quasiparticle]
    grand_potential: float
    spectator_electrons: float

    def total(self, function: Callable[[Chunk], Array]) -> float:
        """The zone sum of function(chunk)[k, state]."""
        part = sum(float(chunk.weights @ function(chunk).sum(axis=1)) for chunk in self.chunks)
        return float(self.lattice.team.sum(np.asarray(part, dtype=float)))

    def entropy(self) -> float:
        return self.total(lambda chunk: fermi.entropy(chunk.occupations))

    def density_of_states(self) -> float:
        """At μ, broadened by the smearing."""
        return self.total(lambda chunk: chunk.occupations * (1 - chunk.occupations)) / self.lattice.kT

    def gap(self) -> tuple[float, float]:
        """The highest level below μ and the lowest above it, measured from μ."""
        levels = np.concatenate([np.array([-np.inf, np.inf]), *(c.energies.ravel() for c in self.chunks)])
        edges = self.lattice.team.gather((levels[levels <= 0].max(), levels[levels > 0].min()))
        return float(max(low for low, _ in edges)), float(min(high for _, high in edges))


def fill(lattice: Lattice, R: Array, levels: Array, mu: float) -> Filling:
    """The lattice step at a given μ, for R[channel, orbital, quasiparticle] and levels = λ − μ."""
    (_, n, q), team = R.shape, lattice.team

    def solve(piece: tuple[int, Array, Array]) -> Chunk:
        channel, hopping, weights = piece
        H, current = hamiltonian(hopping, R[channel], levels[channel], mu)
        energies, vectors = np.linalg.eigh(H)
        occupations = fermi.occupation(energies, lattice.kT)
        weights = lattice.spin.degeneracy * weights
        return Chunk(channel, weights, hopping[:, :n, :n], energies, occupations, vectors, current @ vectors)

    chunks = team.map(solve, list(_pieces(lattice, R, levels, mu)))
    dtype = complex if team.size > 1 else np.result_type(lattice.hopping, R, levels)
    matrices, sums = np.zeros((len(R), q + n, q), dtype=dtype), np.zeros(2)
    for chunk in chunks:
        weighted = chunk.weights[:, None] * chunk.occupations
        orbitals = _by_orbital(chunk.vectors[:, :q])
        filled = dagger(orbitals * weighted.ravel()) / lattice.spin.degeneracy
        matrices[chunk.channel, :q] += orbitals @ filled
        matrices[chunk.channel, q:] += _by_orbital(chunk.currents) @ filled
        sums[0] += chunk.weights @ fermi.grand_potential(chunk.energies, lattice.kT).sum(axis=1)
        if lattice.spectators:
            sums[1] += (weighted[:, None, :] * np.abs(chunk.vectors[:, q:]) ** 2).sum()
    matrices = team.sum(matrices)
    return Filling(lattice, chunks, matrices[:, :q], matrices[:, q:], *team.sum(sums).tolist())


def hamiltonian(hopping: Array, R: Array, levels: Array, mu: float) -> tuple[Array, Array]:
    """H_qp − μ for hopping[k, band, band], and the shells' rows of t R̃."""
    (n, q), spectators = R.shape, hopping.shape[-1] - len(R)
    current = np.concatenate([times(hopping[:, :n, :n], R), hopping[:, :n, n:]], axis=2)
    H = np.empty((len(hopping), q + spectators, q + spectators), dtype=np.result_type(hopping, R, levels))
    H[:, :q] = times(current.swapaxes(1, 2), R.conj()).swapaxes(1, 2)
    H[:, :q, :q] += levels
    if spectators:
        H[:, q:, :q], H[:, q:, q:] = dagger(H[:, :q, q:]), hopping[:, n:, n:] - mu * np.eye(spectators)
    return H, current


def fermi_shift(filling: Filling, kT: float) -> float:
    """How far μ must move for these same states to hold the lattice's electrons at this kT."""
    lattice, chunks = filling.lattice, filling.chunks
    energies = np.concatenate([np.zeros(0), *(chunk.energies.ravel() for chunk in chunks)])
    weights = np.concatenate([np.zeros(0), *(np.repeat(c.weights, c.energies.shape[1]) for c in chunks)])
    return fermi.chemical_potential(energies, weights, lattice.electrons, kT, lattice.team)


def fill_to_count(lattice: Lattice, R: Array, levels: Array, mu: float) -> tuple[Filling, float]:
    """The lattice step for R and levels = λ, with μ found from the guess `mu` by the electron count."""
    identity = np.eye(levels.shape[-1])
    for attempt in range(60):
        filling = fill(lattice, R, levels - mu * identity, mu)
        shift = fermi_shift(filling, lattice.kT) if lattice.continuum is None else _step(filling)
        if abs(shift) < 1e-12 or (attempt and lattice.continuum is None):
            break
        mu += shift
    return filling, mu


def _step(filling: Filling) -> float:
    """A continuum's nodes move with μ: far from it they only bracket the root, near it Newton is exact."""
    shift = fermi_shift(filling, filling.lattice.kT)
    missing = filling.lattice.electrons - filling.total(lambda chunk: chunk.occupations)
    newton = missing / max(filling.density_of_states(), 1e-200)
    return (
        newton if abs(missing) < 0.05 and abs(newton) < 3 * abs(shift) + 1e-3 * abs(missing) ** 0.5 else shift
    )


def _by_orbital(states: Array) -> Array:
    """[k, orbital, state] as [orbital, k × state], so that a zone sum is one matrix product."""
    return states.swapaxes(0, 1).reshape(states.shape[1], len(states) * states.shape[2])


def _pieces(lattice: Lattice, R: Array, levels: Array, mu: float) -> Iterator[tuple[int, Array, Array]]:
    for channel, hopping in enumerate(lattice.hopping):
        weights = lattice.weights
        if not hopping.size:
            continue
        if lattice.continuum is not None:
            offset, at_one = hamiltonian(hopping, R[channel], levels[channel], mu)[0]
            x, weights = quadrature.nodes(
                lattice.continuum, quadrature.crossings(at_one - offset, offset, lattice.kT)
            )
            hopping = hopping[0] + x[:, None, None] * (hopping[1] - hopping[0])
        count = -(-hopping.size // CHUNK_ENTRIES)
        step = -(-len(weights) // (count + -count % lattice.team.threads))
        for start in range(0, len(weights), step):
            yield channel, hopping[start : start + step], weights[start : start + step]
