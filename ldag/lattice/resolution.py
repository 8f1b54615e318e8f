"""The finest energy that a mesh resolves: σ = W/N^⅓, which stands for zero smearing on the bare bands.

W is the kT at which the bare bands have a given entropy. It is a smooth function of the eigenvalues, of the
order of one over the density of states near μ, and it exists for an insulator too.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ldag import fermi
from ldag.arrays import Array
from ldag.atom.spin import Spin
from ldag.bands import Bands
from ldag.lattice.zone import promoted
from ldag.parallel import Team

SHELL_ENTROPY = 2 * np.log(2)  # that of one flat, half-filled band
LARGEST_STAR = 48  # k-points that a crystal's symmetry can make alike
FEWEST_POINTS = 4**3  # a coarser mesh tells nothing of a continuum, so σ grows no further
LEAST_WIDTH = 1e-5  # in eV: W of bands that are flat at μ, whose entropy never falls to the given one


@dataclass(frozen=True, eq=False)
class Resolution:
    kT: float  # σ
    slopes: Array  # ∂ ln σ/∂ε ÷ the level's weight, [spin, k, band]

    def density(self, heat: float, spin: Spin, native: Spin) -> Array:
        """The term of γ_k from σ's own change with the bands, where the free energy holds −`heat` = −kT S."""
        return promoted(-heat * self.slopes[..., None] * np.eye(self.slopes.shape[-1]), native, spin)


def resolution_of(bands: Bands, sizes: Sequence[int]) -> Resolution:
    """For shells of these numbers of orbitals. A supercell with the same sampling has the same σ."""
    team, present = Team(bands.comm), bands.present
    energies = bands.eigenvalues[present]
    weights = np.broadcast_to(bands.degeneracy * bands.weights[:, None], present.shape)[present]
    capacity, moment, square = team.sum(np.array([weights @ energies**n for n in range(3)]))
    # Few electrons or holes cannot reach a shell's entropy at any kT: ask for half of what they can.
    modes = 2 * sum(sizes)
    share = min(bands.electrons, capacity - bands.electrons, modes / 2) / modes
    wanted = min(SHELL_ENTROPY * len(sizes), modes * float(fermi.entropy(np.array(share))) / 2)

    mu, low, high = moment / capacity, 0.0, np.inf
    width = max(np.sqrt(abs(square / capacity - mu**2)) / 4, LEAST_WIDTH)
    for _ in range(100):
        mu = fermi.chemical_potential(energies, weights, bands.electrons, width, team, mu)
        entropy, heat_capacity, slopes = _thermodynamics((energies - mu) / width, weights, team)
        excess = np.log(max(entropy, 1e-200) / wanted)
        if abs(excess) < 1e-12 or high - low < 1e-13 * width or high <= LEAST_WIDTH:
            break
        low, high = (low, width) if excess > 0 else (width, high)
        # Newton's method on ln S against ln kT, which is a straight line for a metal.
        width *= np.exp(np.clip(-excess * entropy / max(heat_capacity, 1e-200), -2, 2))
        width = max(width if low < width < high else (low + high) / 2, LEAST_WIDTH)
    placed = np.zeros(present.shape)
    if high > LEAST_WIDTH:
        placed[present] = slopes / (heat_capacity * width)
    points = max(point_count(bands) * len(sizes), FEWEST_POINTS)
    return Resolution(float(width / points ** (1 / 3)), placed)


def point_count(bands: Bands) -> float:
    """Of the whole mesh, also for a wedge: its lightest k-point stands for itself alone."""
    weights = bands.weights[bands.weights > 0]
    lightest, heaviest = np.transpose(
        Team(bands.comm).gather((weights.min(initial=1), weights.max(initial=0)))
    )
    return float(min(1 / lightest.min(), LARGEST_STAR / heaviest.max()))


def _thermodynamics(x: Array, weights: Array, team: Team) -> tuple[float, float, Array]:
    """For levels x = (ε − μ)/kT and a fixed count: S, kT ∂S/∂kT, and −∂S/∂x ÷ weight."""
    filled = fermi.occupation(x, 1.0)
    active = filled * (1 - filled)
    entropy, count, moment = team.sum(np.array([fermi.entropy(filled), active, active * x]) @ weights)
    centred = x - moment / max(count, 1e-200)
    return float(entropy), team.dot(weights, active * centred**2), active * centred
