"""R, λ and Δ of each site: as the lattice was filled with them, and in the form that is reported."""

from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array, dagger, hermitian_part, matrix_function, nearest_unitary
from ldag.local.renormalisation import EDGE, LOCALISED_Z
from ldag.solvers.sites import Site
from ldag.solvers.state import State, mott_density

TRACE = 1e-4  # of an electron or a hole, that smearing may put in a flat band of an empty or full orbital


@dataclass(frozen=True, eq=False)
class Dressing:
    R: Array
    density: Array  # Δ
    levels: Array  # λ


def dressings(state: State, mu: float, densities: dict[int, Array]) -> dict[int, Dressing]:
    """By site, given γ_cc of each. A Mott shell's flat bands lie where Fermi statistics give them their Δ."""
    problem, system, found = state.problem, state.problem.system, {}
    for i, site in enumerate(system.sites):
        if site.is_free:
            found[i] = Dressing(np.eye(site.group.modes), densities[i], site.levels)
        elif i in problem.mott:
            density = mott_density(site, problem.mott[i])
            logit = matrix_function(
                lambda d: np.log(np.maximum(1 - d, 1e-16) / np.maximum(d, 1e-16)), density
            )
            found[i] = Dressing(0 * density, density, mu * np.eye(len(density)) + system.kT * logit)
    for slot, own in state.itinerant:
        assert state.outcome is not None
        found[slot.index] = Dressing(own.R, own.density, problem.levels(slot, state.outcome.point.lattice.z))
    return found


def reported(dressing: Dressing, site: Site, shell_density: Array) -> Dressing:
    """In the gauge where R is Hermitian.

    No energy depends on R and λ of an empty or full orbital. It gets R = 1 and its Hartree–Fock level, which
    are exact when the whole shell is empty or full, or does not interact.
    """
    spin = site.group.spin
    matrices = (
        dressing.R,
        dressing.density,
        dressing.levels,
        shell_density,
        site.mean_field(shell_density),
    )
    channels = [_one_channel(*channel) for channel in zip(*map(spin.channels, matrices), strict=True)]
    return Dressing(*spin.joined(np.swapaxes(channels, 0, 1)))


def _one_channel(R: Array, density: Array, levels: Array, shell_density: Array, mean_field: Array) -> Array:
    fillings, orbitals = np.linalg.eigh(density)
    flat = (np.abs(R @ orbitals) ** 2).sum(axis=0) < TRACE
    bound = np.minimum(fillings, 1 - fillings) < np.where(flat, TRACE, EDGE)
    R = R @ orbitals[:, ~bound] @ dagger(orbitals[:, ~bound])
    # Their physical partners are the emptiest and the fullest of the orbitals that R leaves over.
    left, values, _ = np.linalg.svd(R)
    spare = left[:, values**2 < LOCALISED_Z]
    spare = spare @ np.linalg.eigh(dagger(spare) @ shell_density @ spare)[1]
    empty = int((fillings[bound] < 0.5).sum())
    partners = spare[:, np.r_[:empty, empty - bound.sum() : 0]]
    R = R + partners @ dagger(orbitals[:, bound])
    turn, outside = nearest_unitary(R + 1e-9 * np.eye(len(R))), partners @ dagger(partners)
    inside = (np.eye(len(R)) - outside) @ turn
    R = matrix_function(lambda r: np.where(r**2 < LOCALISED_Z, 0, r), hermitian_part(R @ dagger(turn)))
    return np.array(
        [R, turn @ density @ dagger(turn), inside @ levels @ dagger(inside) + outside @ mean_field @ outside]
    )
