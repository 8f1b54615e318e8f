"""Taking sites out of a problem as Mott shells."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ldag.arrays import Array, components
from ldag.lattice.response import assemble
from ldag.local.mott import Localised, localise
from ldag.local.operators import charge_matrices
from ldag.solvers.functional import Point
from ldag.solvers.problem import Problem, Shells
from ldag.solvers.sites import Site
from ldag.solvers.state import counts_at


def frozen_at(problem: Problem, counts: Mapping[int, int]) -> Problem | None:
    """The problem with these sites as Mott shells of these electron counts, if they can be."""
    if not _has_room(problem, counts):
        return None
    own = {
        i: _localise(problem.shells, i, problem.system.sites[i], N)
        for i, N in counts.items()
        if i in problem.shells.embeddings
    }
    shared = problem.shells.team.gather(
        {i: state and replace(state, amplitudes=None) for i, state in own.items()}
    )
    states = {i: state for part in shared for i, state in part.items()} | own
    # Without a gap, as at a negative U, the shell would rather mix two valences than hold this one.
    if any(state is None or state.gap[0] > state.gap[1] for state in states.values()):
        return None
    return replace(problem, mott={**problem.mott, **{i: s for i, s in states.items() if s is not None}})


def collapsed(problem: Problem, point: Point) -> dict[int, int]:
    """The sites whose R has gone to zero, with their electron counts."""
    counts = counts_at(problem, point)
    gone = (slot.index for slot, site in zip(problem.slots, point.sites, strict=True) if site.has_collapsed)
    return {i: round(counts[i]) for i in gone if abs(counts[i] - round(counts[i])) < 1e-4}


def _has_room(problem: Problem, counts: Mapping[int, int]) -> bool:
    """Whether the other bands can hold what these sites leave, and no site is plainly empty or full."""
    lattice, slots = problem.lattice, [slot for slot in problem.slots if slot.index in counts]
    left = lattice.electrons - sum(slot.site.multiplicity * counts[slot.index] for slot in slots)
    bands = lattice.hopping.shape[-1] - sum(slot.orbitals.stop - slot.orbitals.start for slot in slots)
    room = bands * len(lattice.hopping) * lattice.spin.degeneracy
    return -1e-9 < left < room + 1e-9 and all(
        0 < counts[slot.index] < slot.site.group.modes for slot in slots
    )


def hops_between(problem: Problem, determinants: Mapping[int, Array]) -> bool:
    """Whether any hopping leads from the full orbitals to the empty ones, or from either to other bands."""
    lattice, n = problem.lattice, problem.lattice.correlated
    parts = [components(slot.site.group.hermitian, determinants[slot.index]) for slot in problem.slots]
    full, t = assemble(problem.of_levels, np.concatenate(parts), problem.shape)[:, None], lattice.hopping
    largest = max(
        np.abs(block).max(initial=0.0)
        for block in (full @ t[..., :n, :n] @ (np.eye(n) - full), t[..., :n, n:])
    )
    return max(lattice.team.gather(largest)) > 1e-5 * problem.system.scale


def _localise(shells: Shells, index: int, site: Site, electrons: int) -> Localised | None:
    embedding, (matrices, places) = shells.embeddings[index], charge_matrices(site.group)
    if electrons not in embedding.space.numbers:
        return None
    wanted = site.bare.density if site.moment is None else site.moment / site.group.modes
    polarisation = components(matrices[1:], wanted)
    return localise(
        embedding, electrons, site.double_counting, places, polarisation * (np.abs(polarisation) > 1e-3)
    )
