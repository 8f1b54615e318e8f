"""Checks on a finished state: whether the assumed symmetry held, and what the user should be warned of."""

from dataclasses import replace

import numpy as np

from ldag.arrays import Array, dagger, hermitian_part
from ldag.atom.spin import Spin
from ldag.bands import Bands
from ldag.lattice.zone import native_spin, promoted_wedge
from ldag.local.renormalisation import LOCALISED_Z, PARTLY_FILLED
from ldag.solvers.dressing import TRACE
from ldag.solvers.observables import Local
from ldag.solvers.sites import System
from ldag.solvers.state import State
from ldag.solvers.transfer import has_run_away
from ldag.solvers.valences import EDGE_WEIGHT

# Noise in the levels moves Δ by noise ÷ kT near the Fermi surface, so the test of Δ allows more than the probes' did.
LEEWAY = 5.0
NOTICEABLE = 1e-3  # eV of averaging


def broken_symmetry(state: State) -> list[Array] | None:
    """For each shell, the lattice's Δ and K as further probes, if they lack a symmetry that φ was given."""
    problem, system = state.problem, state.problem.system
    zone, n = system.zone, problem.lattice.correlated
    sums = np.stack([state.filling.density * system.scale, state.filling.kinetic])
    placed, start = np.zeros((2, len(zone.hamiltonian), zone.columns, zone.columns), dtype=complex), 0
    members = [(slot.site, *pair) for slot in problem.slots for pair in zip(slot.site.members, slot.site.frames, strict=True)]
    for _, member, frame in members:
        own, frame = system.columns(member), system.spin.channels(frame)
        block, start = slice(start, start + len(own)), start + len(own)
        placed[..., own[:, None], own] = frame @ sums[..., block, block] @ dagger(frame)
    assert start == n
    if zone.wedge is not None:
        placed = zone.wedge.images(placed).mean(axis=0)
    probes = [np.zeros((3, *(2 * [2 * len(shell.orbitals)]))) for shell in system.shells]
    broken, firsts = False, {}
    for site, member, frame in members:
        own = system.columns(member)
        density, kinetic = system.spin.joined(placed[..., own[:, None], own])
        probes[member] = hermitian_part(np.array([density, kinetic, 1j * kinetic]))
        working = dagger(frame) @ np.array([density, kinetic]) @ frame
        symmetric = firsts.setdefault(site, site.group.symmetrised(working))
        broken |= np.abs(working - symmetric).max() > LEEWAY * site.tolerance + 1e-6 * system.scale
    return probes if broken else None


def _breaks_wedge(system: System, local: dict[int, Local]) -> bool:
    densities = system.on_columns([local[i].density for i in range(len(system.sites))], system.zone.columns)
    wedge = promoted_wedge(system.bands, system.spin) if isinstance(system.bands, Bands) else None
    return wedge is not None and np.abs(wedge.images(densities) - densities).max() > 1e-6


def warnings_of(states: list[State], local: dict[int, Local], smearing: float) -> list[str]:
    state, system, found = states[0], states[0].problem.system, []
    if not state.converged:
        found.append("the solver did not converge: these numbers are not a solution")
    elif not state.stays_localised and smearing:
        found.append(
            "only the smearing keeps the localised orbitals localised: without it they would be itinerant. "
            "Lower the smearing to find that metal"
        )
    elif not state.is_minimum:
        found.append("this solution is stationary, but not a minimum of the energy")
    if state.at_fixed_potentials:
        found.append(
            "this is a minimum at fixed double-counting potentials only: frozen bands have no Hartree energy to stop "
            "charge moving between the shells, and a state in which it has moved lies lower (see other_phases)"
        )
    elif has_run_away(replace(state.problem, mott={}), state.counts):
        found.append(
            "charge has moved between the shells, and the double counting drives that: frozen bands have no Hartree "
            'energy to resist it. Check with the charge loop, or with double_counting = "nominal"'
        )
    for slot, site in state.itinerant:
        weights = site.partial_weights
        width = 4 * slot.site.bare.width * weights[weights >= LOCALISED_Z].min(initial=np.inf)
        if width < 5 * system.kT:
            remedy = "lower the smearing" if smearing else "the orbital is localised to working precision"
            found.append(
                f"shell {slot.site.members[0] + 1}: Z × bandwidth is {width:.2g}, near the smearing of "
                f"{system.kT:.2g}, so Z is unreliable; {remedy}"
            )
        spilt = np.minimum(site.flat_fillings, 1 - site.flat_fillings)
        if TRACE < spilt[spilt < PARTLY_FILLED].max(initial=0.0):
            found.append(
                f"shell {slot.site.members[0] + 1}: the smearing puts {spilt[spilt < PARTLY_FILLED].sum():.2g} electrons "
                "or holes in a flat band of an orbital that is otherwise empty or full; lower the smearing"
            )
    for i, site in enumerate(system.sites):
        if site.averaged > NOTICEABLE:
            found.append(
                f"shell {site.members[0] + 1}: the bands break its symmetry by {site.averaged:.2g} eV, which was "
                "averaged away; lower symmetry_tolerance if that splitting is real"
            )
        if max(local[i].edges) > EDGE_WEIGHT:
            found.append(
                f"shell {site.members[0] + 1}: the edge of its valence window has a weight of "
                f"{max(local[i].edges):.2g}, so Z and the energy are not converged in the window"
            )
    if system.zone.is_unfolded and _breaks_wedge(system, local):
        found.append(
            "the solution has less symmetry than the irreducible mesh, which was unfolded to solve it: "
            "the density matrix holds for the listed k-points only, and must not be symmetrised"
        )
    if system.zeeman.any() and native_spin(system.bands) is not Spin.DEGENERATE and system.spin is Spin.SPINOR:
        found.append("these bands tell the whole spin of the projector columns only, so the field acts fully on those alone")
    return found
