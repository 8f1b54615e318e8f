"""The problem of the itinerant sites: their lattice, with the Mott shells taken out, and their vectors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ldag.arrays import Array, combine, dagger, real_if_possible
from ldag.lattice.multipliers import Target
from ldag.lattice.response import Directions, assemble
from ldag.lattice.step import Lattice
from ldag.local.embedding import Embedding
from ldag.local.mott import Localised
from ldag.parallel import Team
from ldag.solvers.sites import Site, System


@dataclass(frozen=True, eq=False)
class Shells:
    """The local problems, by site. With several ranks, each holds only its own."""

    embeddings: Mapping[int, Embedding]
    team: Team  # serial when every rank holds them all
    are_unrestricted: bool = True  # the full ansatz


@dataclass(frozen=True, eq=False)
class Slot:
    """Where one itinerant site stands in the arrays that all sites share."""

    index: int
    site: Site
    y: slice  # among the expectation values: hybridisations, then densities, then charges
    r: slice  # among the components of R
    z: slice  # among the components of λ
    orbitals: slice  # on the lattice
    embedding: Embedding | None  # on the rank that holds it
    c: slice  # in this rank's real vector of amplitudes

    @cached_property
    def parts(self) -> tuple[slice, slice, slice]:
        """The hybridisations, densities and charges in y."""
        first = self.y.start + self.r.stop - self.r.start
        second = first + self.z.stop - self.z.start
        return slice(self.y.start, first), slice(first, second), slice(second, self.y.stop)


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    shells: Shells
    mott: Mapping[int, Localised]

    @cached_property
    def slots(self) -> tuple[Slot, ...]:
        slots, ends = [], np.zeros(5, dtype=int)
        for index, site in enumerate(self.system.sites):
            if index not in self.mott and not site.is_free:
                own, group = self.shells.embeddings.get(index), site.group
                r, z = len(group.general), len(group.hermitian)
                orbitals = site.multiplicity * len(self.system.columns(site.members[0]))
                reals = 0 if own is None else own.space.dimension * own.space.dtype.itemsize // 8
                starts, ends = ends, np.add(ends, [r + z + len(site.charge_places), r, z, orbitals, reals])
                spans = [slice(*pair) for pair in zip(starts.tolist(), ends.tolist(), strict=True)]
                slots.append(Slot(index, site, spans[0], spans[1], spans[2], spans[3], own, spans[4]))
        return tuple(slots)

    @property
    def count(self) -> int:
        """The length of y."""
        return self.slots[-1].y.stop

    @property
    def mott_energy(self) -> float:
        return sum(self.system.sites[i].multiplicity * state.energy for i, state in self.mott.items())

    @cached_property
    def held(self) -> list[tuple[Slot, Embedding]]:
        """This rank's sites."""
        return [(slot, slot.embedding) for slot in self.slots if slot.embedding is not None]

    def own(self, vector: Array) -> Iterator[tuple[Slot, Embedding, Array]]:
        """Those, each with a view of its flat c in vector[..., :]."""
        for slot, embedding in self.held:
            yield slot, embedding, vector[..., slot.c].view(embedding.space.dtype)

    def joined(self, parts: list[Array]) -> Array:
        """This rank's flat arrays as one real vector."""
        return np.concatenate([np.zeros(0), *(part.view(float) for part in parts)])

    @cached_property
    def rows(self) -> Array:
        """The zone's bands that make the lattice: the itinerant shells first, and no Mott shell."""
        system = self.system
        first = [
            int(i) for slot in self.slots for member in slot.site.members for i in system.columns(member)
        ]
        taken = {
            int(i)
            for s in system.sites
            if not s.is_free
            for member in s.members
            for i in system.columns(member)
        }
        return np.array(
            first + [i for i in range(system.zone.hamiltonian.shape[-1]) if i not in taken], dtype=int
        )

    @cached_property
    def lattice(self) -> Lattice:
        """t = ε − l, on the sites' working orbitals."""
        system, zone = self.system, self.system.zone
        levels = [site.band_levels - site.is_free * site.levels for site in system.sites]
        split = system.on_columns(levels, zone.hamiltonian.shape[-1])
        t = (zone.hamiltonian + (system.zeeman - split)[:, None])[..., self.rows[:, None], self.rows]
        start = 0
        for frame in (system.spin.channels(frame)[0] for slot in self.slots for frame in slot.site.frames):
            block, start = slice(start, start + len(frame)), start + len(frame)
            if not np.array_equal(frame, np.eye(len(frame))):
                t = t.astype(np.result_type(t, frame), copy=False)
                t[..., block, :] = dagger(frame) @ t[..., block, :]
                t[..., block] = t[..., block] @ frame
        held = sum(system.sites[i].multiplicity * state.electrons for i, state in self.mott.items())
        # Where Mott shells take every electron or every hole, the others keep a trace, so that s⁻¹ exists.
        margin, room = 1e-10 * start, len(self.rows) * len(t) * system.spin.degeneracy
        electrons = float(np.clip(system.bands.electrons - held, margin, room - margin))
        t = np.ascontiguousarray(t)
        return Lattice(t, zone.weights, start, electrons, system.spin, system.kT, zone.continuum, system.team)

    @cached_property
    def of_R(self) -> list[Directions]:
        return [self._directions(slot, slot.site.group.general) for slot in self.slots]

    @cached_property
    def of_levels(self) -> list[Directions]:
        return [self._directions(slot, slot.site.group.hermitian) for slot in self.slots]

    @cached_property
    def identity(self) -> Array:
        """The components of the unit matrix among the directions of λ."""
        traces = (np.einsum("iaa->i", slot.site.group.hermitian).real for slot in self.slots)
        return np.concatenate([np.zeros(0), *traces])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.lattice.hopping), self.lattice.correlated, self.lattice.correlated

    def target(self, r: Array, density: Array) -> Target:
        return Target(
            self.lattice, self.of_levels, self.identity, assemble(self.of_R, r, self.shape), density
        )

    def levels(self, slot: Slot, z: Array) -> Array:
        """λ of one site."""
        return combine(z[slot.z] + z[-1] * self.identity[slot.z], slot.site.group.hermitian)

    def _directions(self, slot: Slot, basis: Array) -> Directions:
        matrices = real_if_possible(self.system.spin.channels(basis))
        copies = slot.site.multiplicity
        return Directions(slot.orbitals, matrices if copies == 1 else np.kron(np.eye(copies), matrices))
