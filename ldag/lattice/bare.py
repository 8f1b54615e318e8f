"""Local quantities of the bands before any interaction: the levels, the filling, and the hybridisation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ldag import fermi
from ldag.arrays import Array, dagger, hermitian_part, real_if_possible
from ldag.lattice import quadrature
from ldag.lattice.step import Lattice, fermi_shift, fill
from ldag.lattice.zone import Zone
from ldag.parallel import Team


@dataclass(frozen=True, eq=False)
class BareShell:
    """Matrices on one shell's spin-orbitals."""

    levels: Array  # l = Σ w S†εS
    density: Array  # Δ
    kinetic: Array  # K, extrapolated to zero smearing
    width: float  # the root mean square of the hopping
    local_matrices: Array  # l and the hybridisation function at two complex energies, [matrix, :, :]


def bare_shells(
    zone: Zone, shells: list[Array], electrons: float, kT: float, team: Team
) -> tuple[list[BareShell], float]:
    """For shells given by their columns in a channel: each one's local quantities, and μ."""
    H, weights = zone.hamiltonian, zone.weights
    if zone.continuum is not None:
        # A plain mesh in x, and a smearing that it resolves, are enough for a start.
        x, weights = quadrature.nodes(zone.continuum, np.linspace(-0.9, 0.9, 13))
        slope = H[:, 1:] - H[:, :1]
        H, kT = H[:, :1] + x[:, None, None] * slope, max(kT, 0.02 * np.abs(slope).max())
    nothing = np.zeros((len(H), 0, 0))
    filling = fill(Lattice(H, weights, 0, electrons, zone.spin, kT, team=team), nothing, nothing, 0.0)
    mu = fermi_shift(filling, kT)

    def local(*functions: Callable[[Array], Array]) -> Array:
        """Σ w S† f(ε − μ) S for each real function, [function, channel, column, column]."""
        sums = np.zeros((len(functions), len(H), zone.columns, zone.columns), dtype=complex)
        for chunk in filling.chunks:
            vectors = chunk.vectors[:, : zone.columns].swapaxes(0, 1).reshape(zone.columns, -1)
            factors = np.array([(chunk.weights[:, None] * f(chunk.energies - mu)).ravel() for f in functions])
            sums[:, chunk.channel] += (vectors * factors[:, None, :]) @ dagger(vectors) / zone.spin.degeneracy
        sums = team.sum(sums)
        return real_if_possible(sums if zone.wedge is None else zone.wedge.images(sums).mean(axis=0))

    def cold_energy(e: Array) -> Array:
        """Midway between the energy and the free energy lies the energy at zero smearing."""
        return (e * fermi.occupation(e, kT) + fermi.grand_potential(e, kT)) / 2

    moments = local(lambda e: e, lambda e: e**2, lambda e: fermi.occupation(e, kT), cold_energy)
    blocks = [zone.spin.joined(moments[..., columns[:, None], columns]) for columns in shells]
    widths = [max(np.sqrt(abs(np.trace(square - l @ l).real) / len(l)), 1e-6) for l, square, _, _ in blocks]
    heights = max(widths) * np.array([0.5, 2.0])
    parts = local(*(lambda e, h=h, p=p: -(e if p else h) / (e**2 + h**2) for h in heights for p in (0, 1)))
    greens = parts[1::2] + 1j * parts[::2]
    found = []
    for columns, (l, _, density, energy), width in zip(shells, blocks, widths, strict=True):
        inverse = np.linalg.inv(zone.spin.joined(greens[..., columns[:, None], columns]))
        levels = l + mu * np.eye(len(l))
        tested = np.concatenate([levels[None], -hermitian_part(inverse) - l, hermitian_part(1j * inverse)])
        found.append(BareShell(levels, density, energy - l @ density, float(width), real_if_possible(tested)))
    return found, mu
