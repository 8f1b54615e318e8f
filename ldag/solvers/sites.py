"""From bands and shells to sites: each set of equivalent shells, with its symmetry and its levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ldag.arrays import Array, combine, components, dagger, matrix_function, real_if_possible
from ldag.atom import fock
from ldag.atom.double_counting import DoubleCounting, double_counting
from ldag.atom.interactions import transformed
from ldag.atom.spin import Spin, both_spins, pauli, spin_orbit
from ldag.bands import Bands
from ldag.lattice.bare import BareShell, bare_shells
from ldag.lattice.zone import Zone, native_spin, spin_operators, zone_of
from ldag.local.operators import charge_matrices
from ldag.models import Model
from ldag.parallel import Team
from ldag.shell import Shell, vector
from ldag.symmetry.detect import Evidence, asymmetry, equivalence, find_symmetry
from ldag.symmetry.group import Group

# Wannier functions break their symmetry by up to 10 meV. Small shells are cheap to solve as they come.
NOISE_LARGE_SHELL, NOISE_SMALL_SHELL, NOISE_PER_WIDTH, ROUNDING = 0.012, 0.001, 0.01, 1e-9
EQUIVALENT_WITHIN = 2e-5
WHOLE_SHELL = 10  # spin-orbitals up to which every valence is kept


@dataclass(frozen=True, eq=False)
class Site:
    """Matrices are on working spin-orbitals, which are the columns of each member's frame."""

    shell: Shell
    members: tuple[int, ...]
    frames: Array  # [member, input spin-orbital, working spin-orbital]
    group: Group
    tensor: Array
    band_levels: Array  # the part of l that is split from ε_k
    levels: Array  # l, with any added spin-orbit term
    double_counting: DoubleCounting
    bare: BareShell
    moment: Array | None  # the starting one, as 2 m·S
    tolerance: float
    averaged: float

    @property
    def multiplicity(self) -> int:
        return len(self.members)

    @property
    def interacts(self) -> bool:
        return bool(
            self.tensor.any() or self.double_counting.slope.any() or self.double_counting.curvature.any()
        )

    @property
    def is_free(self) -> bool:
        """A shell too large to keep every valence, but without interaction: plain bands solve it exactly."""
        return self.group.modes > WHOLE_SHELL and self.shell.valences is None and not self.interacts

    def charges(self, own: Array) -> Array:
        """(n, m_x, m_y, m_z), from those of them that this site's type of spin allows."""
        charges = np.zeros(4)
        charges[self.charge_places] = own
        return charges

    def potentials(self, own: Array) -> Array:
        """V_dc for each of those charges."""
        return self.double_counting.potential(self.charges(own))[self.charge_places]

    @property
    def nearest_valence(self) -> int:
        """The whole number of electrons nearest to the bare bands' count."""
        return round(np.trace(self.bare.density).real)

    @cached_property
    def charge_places(self) -> list[int]:
        return charge_matrices(self.group)[1]

    def hartree_fock(self, density: Array) -> Array:
        """l plus the mean field of the interaction at this γ_cc."""
        V = fock.with_spin(self.tensor)
        return self.levels + np.einsum("abcd,db->ac", V - V.swapaxes(2, 3), density)

    def mean_field(self, density: Array) -> Array:
        """The same less V_dc: the level of an orbital that is empty or full."""
        matrices = charge_matrices(self.group)[0]
        return self.hartree_fock(density) - combine(self.potentials(components(matrices, density)), matrices)

    def spread(self, matrix: Array) -> Array:
        """A matrix of this site on each member's own spin-orbitals, [member, :, :]."""
        return self.frames @ matrix @ dagger(self.frames)

    def expectation_values(self, r: Array, densities: Array) -> Array:
        """The y of a φ with these components of R and Δ, whose spin moment is that of Δ."""
        density = combine(densities, self.group.hermitian)
        density = matrix_function(lambda d: np.clip(d, 1e-9, 1 - 1e-9), density)
        X = combine(r, self.group.general) @ matrix_function(lambda d: np.sqrt(d * (1 - d)), density)
        sources = np.concatenate([self.group.hermitian, charge_matrices(self.group)[0]])
        return np.concatenate([2 * components(self.group.general, X), components(sources, density)])


@dataclass(frozen=True, eq=False)
class System:
    """Everything that stays fixed during a solve."""

    bands: Bands | Model
    shells: Sequence[Shell]
    zone: Zone
    zeeman: Array  # the field's term in H, [channel, band, band]
    sites: tuple[Site, ...]
    kT: float
    mu: float  # of the bare bands
    team: Team

    @property
    def spin(self) -> Spin:
        return self.zone.spin

    @cached_property
    def scale(self) -> float:
        """The energy against which errors are measured: the hopping, unless the bands are all but flat."""
        return max(
            self.kT, *(max(s.bare.width, 0.03 * abs(s.shell.interaction.average_U)) for s in self.sites)
        )

    def columns(self, shell: int) -> Array:
        return self.spin.columns(np.array(self.shells[shell].orbitals))

    def on_columns(self, matrices: Sequence[Array], size: int) -> Array:
        """One matrix for each site, placed on its shells in [channel, size, size]."""
        placed = np.zeros((len(self.zone.hamiltonian), size, size), dtype=complex)
        for site, matrix in zip(self.sites, matrices, strict=True):
            for member, block in zip(site.members, site.spread(matrix), strict=True):
                placed[:, self.columns(member)[:, None], self.columns(member)] = self.spin.channels(block)
        return real_if_possible(placed)


@dataclass(frozen=True)
class SymmetryChoice:
    symmetry: str | ArrayLike
    tolerance: float | None
    natural_orbitals: bool  # work in the eigenvectors of the bare Δ, as the diagonal ansatz must
    extra_probes: Sequence[Array] = ()  # for each shell, what an earlier attempt found broken


def spin_type(bands: Bands | Model, shells: Sequence[Shell], field: Array) -> Spin:
    """The simplest type of spin that holds the bands, the moments and the field."""
    vectors = [field, *(vector("moment", shell.moment) for shell in shells if shell.moment is not None)]
    native = native_spin(bands)
    if native is Spin.SPINOR or any(s.spin_orbit for s in shells) or any(v[:2].any() for v in vectors):
        return Spin.SPINOR
    return Spin.COLLINEAR if len(vectors) > 1 or field.any() else native


def build_system(
    bands: Bands | Model, shells: Sequence[Shell], field: Array, kT: float, choice: SymmetryChoice, team: Team
) -> System:
    spin = spin_type(bands, shells, field)
    zone = zone_of(bands, spin)
    columns = [spin.columns(np.array(shell.orbitals)) for shell in shells]
    bare, mu = bare_shells(zone, columns, bands.electrons, kT, team)
    evidence = [_evidence(bands, shells, i, bare[i], spin, field, choice) for i in range(len(shells))]
    sites = tuple(
        _site(shells, members, bare[next(iter(members))], evidence, field, choice, native_spin(bands))
        for members in _equivalent_sets(shells, evidence, choice)
    )
    zeeman = real_if_possible(-combine(field, spin_operators(zone, native_spin(bands))))
    system = System(bands, shells, zone, zeeman, sites, kT, mu, team)
    if zone.wedge is None:
        return system
    random = np.random.default_rng(0)
    generic = [combine(random.normal(size=len(site.group.general)), site.group.general) for site in sites]
    typical = system.on_columns(generic, zone.columns) + zeeman[:, : zone.columns, : zone.columns] * 1e3
    return replace(system, zone=zone.unfolded(typical))


def _evidence(
    bands: Bands | Model,
    shells: Sequence[Shell],
    i: int,
    bare: BareShell,
    spin: Spin,
    field: Array,
    choice: SymmetryChoice,
) -> Evidence:
    shell, sigma = shells[i], pauli(len(shells[i].orbitals))
    columns = shell.orbital_shapes()
    # What the user asks for is never noise, so it enters at full strength.
    asked = [v for v in (field, vector("moment", 0.0 if shell.moment is None else shell.moment)) if v.any()]
    probes = [bare.probes, *(combine(v * (1 + 1 / np.linalg.norm(v)), sigma)[None] for v in asked)]
    if shell.spin_orbit and columns is not None:
        probes.append(spin_orbit(columns)[None] * (1 + abs(shell.spin_orbit)))
    if choice.extra_probes:
        probes.append(choice.extra_probes[i])
    tolerance = choice.tolerance
    if tolerance is None:
        noise = NOISE_LARGE_SHELL if len(shell.orbitals) > 3 else NOISE_SMALL_SHELL
        exact = isinstance(bands, Model) or bands.exact or str(choice.symmetry).lower() == "none"
        tolerance = 0.0 if exact else min(noise, NOISE_PER_WIDTH * bare.width)
    axis = asked[-1] if asked else None
    stack = real_if_possible(np.concatenate(probes))
    return Evidence(stack, shell.interaction.tensor, columns, spin, axis, max(tolerance, ROUNDING))


def _equivalent_sets(
    shells: Sequence[Shell], evidence: Sequence[Evidence], choice: SymmetryChoice
) -> list[dict[int, Array]]:
    """Each set as {shell: the unitary that carries the set's first shell to it}."""

    def settings(shell: Shell) -> tuple[object, ...]:
        averages = np.round([shell.interaction.average_U, shell.interaction.average_J], 9).tolist()
        return shell.double_counting, shell.nominal_electrons, shell.valences, shell.spin_orbit, averages

    sets: list[dict[int, Array]] = []
    for i, shell in enumerate(shells):
        for members in sets if str(choice.symmetry).lower() != "none" else ():
            first = next(iter(members))
            if settings(shell) == settings(shells[first]):
                u = equivalence(evidence[first], evidence[i], min(EQUIVALENT_WITHIN, evidence[i].tolerance))
                if u is not None:
                    members[i] = u
                    break
        else:
            sets.append({i: np.eye(2 * len(shell.orbitals))})
    return sets


def _site(
    shells: Sequence[Shell],
    members: dict[int, Array],
    bare: BareShell,
    evidence: Sequence[Evidence],
    field: Array,
    choice: SymmetryChoice,
    native: Spin,
) -> Site:
    shell, known = shells[next(iter(members))], evidence[next(iter(members))]
    sigma, tensor = pauli(len(shell.orbitals)), known.tensor
    group, frame = find_symmetry(known, "none" if choice.natural_orbitals else choice.symmetry)
    if choice.natural_orbitals and np.abs(bare.probes * (1 - np.eye(len(frame)))).max() > known.tolerance:
        orbitals = np.linalg.eigh((bare.density[::2, ::2] + bare.density[1::2, 1::2]).real)[1]
        frame, tensor = both_spins(orbitals), transformed(tensor, orbitals)

    def working(*matrices: Array) -> Array:
        return real_if_possible(group.symmetrised(dagger(frame) @ np.array(matrices) @ frame))

    added = (
        shell.spin_orbit * spin_orbit(known.columns) if shell.spin_orbit and known.columns is not None else 0
    )
    split = bare.levels - combine(field, sigma)
    band_levels, levels, own, density, kinetic = working(
        split, split + added, bare.levels, bare.density, bare.kinetic
    )
    exchange = np.abs(np.einsum("iab,ba->i", sigma, bare.levels)).max() / len(frame)
    magnetic = native is Spin.COLLINEAR or (native is Spin.SPINOR and exchange > max(known.tolerance, 1e-3))
    return Site(
        shell,
        tuple(members),
        np.array([u @ frame for u in members.values()]),
        group,
        tensor,
        band_levels,
        levels,
        double_counting(shell.double_counting, shell.interaction, shell.nominal_electrons, magnetic),
        replace(bare, levels=own, density=density, kinetic=kinetic),
        None if shell.moment is None else working(combine(vector("moment", shell.moment), sigma))[0],
        known.tolerance,
        asymmetry(group, dagger(frame) @ known.probes @ frame),
    )
