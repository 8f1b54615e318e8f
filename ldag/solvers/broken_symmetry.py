"""Checking on the finished state that the lattice has every symmetry that φ was given."""

import numpy as np

from ldag.arrays import Array, dagger, hermitian_part
from ldag.solvers.state import State

# Noise in the levels moves Δ by noise ÷ kT at the Fermi surface, so Δ is allowed more than the probes were.
LEEWAY = 5.0


def broken_symmetry(state: State) -> list[Array] | None:
    """If it does not: for each shell, the lattice's Δ and K as further probes."""
    if not state.converged:
        return None
    system, sums = state.problem.system, _zone_sums(state)
    probes = [np.zeros((3, 2 * len(shell.orbitals), 2 * len(shell.orbitals))) for shell in system.shells]
    broken = False
    for site in (slot.site for slot in state.problem.slots):
        columns = map(system.columns, site.members)
        blocks = system.spin.joined(np.array([sums[..., own[:, None], own] for own in columns]))
        for member, (density, kinetic) in zip(site.members, blocks, strict=True):
            probes[member] = hermitian_part(np.array([density, kinetic, 1j * kinetic]))
        working = dagger(site.frames)[:, None] @ blocks @ site.frames[:, None]
        asymmetry = np.abs(working - site.group.symmetrised(working[0])).max()
        broken |= asymmetry > LEEWAY * site.tolerance + 1e-6 * system.scale
    return probes if broken else None


def _zone_sums(state: State) -> Array:
    """Δ in energy units, and K, over the whole zone, as [2, channel, column, column]."""
    system, zone, start = state.problem.system, state.problem.system.zone, 0
    sums = np.stack([state.filling.density * system.scale, state.filling.kinetic])
    placed = np.zeros((*sums.shape[:2], zone.columns, zone.columns), dtype=complex)
    for slot in state.problem.slots:
        for member, frame in zip(slot.site.members, system.spin.channels(slot.site.frames), strict=True):
            own = system.columns(member)
            block, start = slice(start, start + len(own)), start + len(own)
            placed[..., own[:, None], own] = frame @ sums[..., block, block] @ dagger(frame)
    return placed if zone.wedge is None else zone.wedge.images(placed).mean(axis=0)
