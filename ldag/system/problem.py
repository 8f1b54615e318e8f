"""The problem of the itinerant sites: their lattice, with the Mott shells taken out, and their vectors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ldag.arrays import Array, combine, components, dagger, real_if_possible
from ldag.lattice.multipliers import Target
from ldag.lattice.narrowing import narrowed, narrowing_of
from ldag.lattice.response import Directions, assemble
from ldag.lattice.step import Lattice
from ldag.local.amplitudes import Amplitudes
from ldag.local.cut import Window, lacks_multiplets
from ldag.local.embedding import Embedding, embedding
from ldag.local.ghosts.embedding import GhostEmbedding
from ldag.local.mott import Localised
from ldag.local.renormalisation import IDLE, Renormalisation
from ldag.local.screening import with_multipoles
from ldag.memory import DEFAULT_LIMIT
from ldag.parallel import Team
from ldag.symmetry.group import Group
from ldag.system.site import Site
from ldag.system.system import System

LEAST_CARRIERS = 1e-10  # for each orbital. Mott shells leave the others this many, so that s⁻¹ exists


@dataclass(frozen=True, eq=False)
class Impurity:
    """An itinerant site, and where it stands in the arrays that all of them share."""

    index: int  # among the system's sites
    site: Site
    embedding: Embedding | None  # without any ghosts, on the rank that holds it
    amplitudes: Amplitudes | None  # what c belongs to: the same, unless there are ghosts
    c: slice  # in this rank's real vector of amplitudes
    hybridisations: slice  # in y
    densities: slice  # in y
    charges: slice  # in y: the electrons, and then the moment
    r: slice  # among the components of R
    z: slice  # among the components of λ
    orbitals: slice  # among the lattice's physical orbitals
    quasiparticles: slice  # among its quasiparticle orbitals

    @property
    def y(self) -> slice:
        return slice(self.hybridisations.start, self.charges.stop)

    @property
    def group(self) -> Group:
        return self.site.group

    @property
    def copies(self) -> int:
        return self.site.multiplicity


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    embeddings: Mapping[int, Embedding]  # by site. With several ranks, each holds only its own
    team: Team  # that shares the embeddings: serial when every rank holds them all
    ansatz: str
    mott: Mapping[int, Localised] = field(default_factory=dict)
    idle: float = IDLE  # the filling below which the penalty of `minimiser.rank` acts
    ghosts: Mapping[int, GhostEmbedding] = field(default_factory=dict)  # of this rank's sites that have any
    memory_limit: float | None = None  # in bytes
    head_start: Any = None  # a `Point` that the descent from the bare bands has already reached
    cut_sites: frozenset[int] = frozenset()  # those whose φ lacks some multiplets

    @classmethod
    def of(cls, system: System, windows: Mapping[int, Window], ansatz: str) -> "Problem":
        """With every site itinerant, and φ of each in its window of valences."""
        team, built = system.team if len(windows) > 1 else replace(system.team, comm=None), {}
        for place, (i, window) in enumerate(windows.items()):
            if team.owns(place):
                site = system.sites[i]
                built[i] = embedding(
                    Group.plain(site.physical),
                    site.tensor,
                    site.levels,
                    site.shell.orbital_shapes(),
                    window,
                    ansatz,
                )
                built[i] = with_multipoles(built[i], site.multipoles)
        cut_sites = frozenset(i for i, window in windows.items() if lacks_multiplets(window))
        return cls(system, built, team, ansatz, cut_sites=cut_sites)

    @cached_property
    def impurities(self) -> tuple[Impurity, ...]:
        found, ends = [], dict.fromkeys(("c", "y", "r", "z", "orbitals", "quasiparticles"), 0)

        def following(array: str, size: int) -> slice:
            ends[array] += size
            return slice(ends[array] - size, ends[array])

        for index, site in enumerate(self.system.sites):
            if index not in self.mott and not site.is_free:
                plain, group = self.embeddings.get(index), site.group
                own: Amplitudes | None = self.ghosts.get(index, plain)
                r, z = len(group.intertwiners), len(group.quasiparticle.hermitian)
                rows, columns = self.system.spin.channels(group.intertwiners).shape[-2:]
                reals = 0 if own is None else own.size * own.dtype.itemsize // 8
                sizes = [("c", reals), ("y", r), ("y", z), ("y", len(site.charge_places)), ("r", r), ("z", z)]
                sizes += [
                    ("orbitals", site.multiplicity * rows),
                    ("quasiparticles", site.multiplicity * columns),
                ]
                found.append(Impurity(index, site, plain, own, *(following(*size) for size in sizes)))
        return tuple(found)

    def ghosts_are_whole(self) -> bool:
        """Whether no shell with ghosts leaves out any orbit. Every rank must ask."""
        return all(self.team.gather(all(own.orbits.is_whole for own in self.ghosts.values())))

    @property
    def ghost_memory(self) -> float:
        """The bytes for each site with ghosts. They set its result, so the ranks must not change them."""
        sites = sum(not site.group.is_plain for site in self.system.sites)
        return (self.memory_limit or DEFAULT_LIMIT) / sites

    @property
    def count(self) -> int:
        """The length of y."""
        return self.impurities[-1].charges.stop

    @property
    def has_f_shell(self) -> bool:
        """Among the itinerant ones."""
        return any(one.site.is_f_shell for one in self.impurities)

    @property
    def mott_energy(self) -> float:
        return sum(self.system.sites[i].multiplicity * state.energy for i, state in self.mott.items())

    @cached_property
    def held(self) -> list[tuple[Impurity, Embedding]]:
        """This rank's impurities."""
        return [(one, one.embedding) for one in self.impurities if one.embedding is not None]

    def own(self, vector: Array) -> Iterator[tuple[Impurity, Amplitudes, Array]]:
        """Those, each with a view of its flat c in vector[..., :]."""
        for impurity in self.impurities:
            if (own := impurity.amplitudes) is not None:
                yield impurity, own, vector[..., impurity.c].view(own.dtype)

    def joined(self, parts: list[Array]) -> Array:
        """This rank's flat arrays as one real vector."""
        return np.concatenate([np.zeros(0), *(part.view(float) for part in parts)])

    def counts(self, y: Array) -> dict[int, float]:
        """The electrons on one shell of each itinerant site."""
        return {impurity.index: float(y[impurity.charges.start]) for impurity in self.impurities}

    @cached_property
    def rows(self) -> Array:
        """The zone's bands that make the lattice: the itinerant shells first, and no Mott shell."""
        system = self.system
        first = [i for one in self.impurities for member in one.site.members for i in system.columns(member)]
        taken = {
            i for s in system.sites if not s.is_free for member in s.members for i in system.columns(member)
        }
        return np.array(
            first + [i for i in range(system.zone.hamiltonian.shape[-1]) if i not in taken], dtype=int
        )

    @property
    def electrons(self) -> float:
        """What the Mott shells leave to those bands."""
        sites = self.system.sites
        return self.system.bands.electrons - sum(
            sites[i].multiplicity * s.electrons for i, s in self.mott.items()
        )

    @property
    def capacity(self) -> int:
        """What those bands can hold."""
        return len(self.rows) * len(self.system.zone.hamiltonian) * self.system.spin.degeneracy

    @cached_property
    def lattice(self) -> Lattice:
        """t = ε − l, on the sites' working orbitals."""
        system, zone, start = self.system, self.system.zone, 0
        levels = [site.band_levels - site.is_free * site.levels for site in system.sites]
        split = system.on_columns(levels, zone.hamiltonian.shape[-1])
        t = (zone.hamiltonian + (system.zeeman - split)[:, None])[..., self.rows[:, None], self.rows]
        for frame in (system.spin.channels(frame)[0] for one in self.impurities for frame in one.site.frames):
            block, start = slice(start, start + len(frame)), start + len(frame)
            if not np.array_equal(frame, np.eye(len(frame))):
                t = t.astype(np.result_type(t, frame), copy=False)
                t[..., block, :] = dagger(frame) @ t[..., block, :]
                t[..., block] = t[..., block] @ frame
        electrons = float(
            np.clip(self.electrons, LEAST_CARRIERS * start, self.capacity - LEAST_CARRIERS * start)
        )
        electrons += sum(one.copies * one.group.extra_electrons for one in self.impurities)
        t, narrows = np.ascontiguousarray(t), system.resolution is not None
        return Lattice(
            t, zone.weights, start, electrons, system.spin, system.kT, zone.continuum, system.team, narrows
        )

    @property
    def keeps_dispersing(self) -> bool:
        """Whether some bands do, even if every Z falls to zero."""
        return self.lattice.spectators > 0 or self.system.has_ghosts

    @cached_property
    def of_R(self) -> list[Directions]:
        return [self._directions(one, one.orbitals, one.group.intertwiners) for one in self.impurities]

    @cached_property
    def of_levels(self) -> list[Directions]:
        return [
            self._directions(one, one.quasiparticles, one.group.quasiparticle.hermitian)
            for one in self.impurities
        ]

    @cached_property
    def identity(self) -> Array:
        """The components of the unit matrix among the directions of λ."""
        return self.components([np.eye(one.group.quasiparticle.modes) for one in self.impurities])

    def components(self, matrices: list[Array]) -> Array:
        """Of one Hermitian matrix on the quasiparticle side of each impurity."""
        pairs = zip(self.impurities, matrices, strict=True)
        return np.concatenate(
            [np.zeros(0), *(components(one.group.quasiparticle.hermitian, m) for one, m in pairs)]
        )

    def on_lattice(self, directions: list[Directions], coefficients: Array) -> Array:
        """R from `of_R`, or λ from `of_levels`, as [channel, row, column]."""
        return assemble(directions, coefficients, len(self.lattice.hopping))

    def target(self, sites: list[Renormalisation], density: Array) -> Target:
        lattice, r = self.lattice, np.concatenate([site.components for site in sites])
        if lattice.narrows:
            pairs = zip(self.impurities, sites, strict=True)
            sums = [
                one.copies * narrowing_of(site.natural_R, np.diag(site.fillings)).sums for one, site in pairs
            ]
            lattice = replace(
                lattice, kT=narrowed(lattice.kT, np.sum(sums, axis=0), self.keeps_dispersing)[0]
            )
        return Target(lattice, self.of_levels, self.identity, self.on_lattice(self.of_R, r), density)

    def levels(self, impurity: Impurity, z: Array) -> Array:
        """λ of one site."""
        return combine(
            z[impurity.z] + z[-1] * self.identity[impurity.z], impurity.group.quasiparticle.hermitian
        )

    def _directions(self, impurity: Impurity, rows: slice, basis: Array) -> Directions:
        matrices = real_if_possible(self.system.spin.channels(basis))
        matrices = matrices if impurity.copies == 1 else np.kron(np.eye(impurity.copies), matrices)
        return Directions(rows, impurity.quasiparticles, matrices)
