"""The hopping energy that localised orbitals would gain by mixing with the gapped bands around them.

With a small R = r, flat bands at μ turn into r² h_k, and push the filled bands down by r² Tr m_k:

    h_k = t_k + Σ_n V_n V_n† / (μ − ε_n),     m_k = the same sum over the filled bands,     V_n = t_k R̃ v_n

Filling h_k with the flat bands' electrons gives the energy −κ Tr X†X, for X = r √(Δ(1 − Δ)).
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ldag.arrays import Array, dagger, matrix_function
from ldag.lattice.density import Quasiparticles
from ldag.lattice.zone import Zone
from ldag.local.renormalisation import LOCALISED_Z, PARTLY_FILLED
from ldag.parallel import Team

UNMIXED = 1e-6  # of the largest t: a smaller V is none


def gain_by_mixing(
    zone: Zone, bands: Quasiparticles, density: Array, team: Team
) -> Callable[[float], float] | None:
    """κ(μ), the same for all those orbitals. None if they mix with nothing. Δ is [channel, band, band]."""
    null = matrix_function(lambda z: 1.0 * (z < LOCALISED_Z), dagger(bands.R) @ bands.R)
    flat = matrix_function(lambda d: 1.0 * (d * (1 - d) > PARTLY_FILLED), null @ density @ null)
    flat, density = flat[:, : zone.columns, : zone.columns], density[:, : zone.columns, : zone.columns]
    if not flat.any():
        return None
    energies, electrons = bands.eigenstates(zone.hamiltonian)
    t = flat[:, None] @ (zone.hamiltonian + bands.offset[:, None])[..., : zone.columns, :]
    own = zone.weights, t[..., : zone.columns] @ flat[:, None], t @ electrons, energies
    if max(team.gather(np.abs(own[2]).max(initial=0) - UNMIXED * np.abs(t).max(initial=0))) <= 0:
        return None
    return partial(_gain, zone, flat, flat @ density @ flat, team.gather(own))


def _gain(zone: Zone, flat: Array, density: Array, shares: list[tuple[Array, ...]], mu: float) -> float:
    """`shares` holds each rank's weights, t_k, V[channel, k, column, n] and ε_n."""
    weights, parts, lowering = np.concatenate([share[0] for share in shares]), [], 0.0
    for w, t, V, energies in shares:
        # The flat bands themselves have V = 0, and may lie at μ.
        divided = V / np.where(energies == mu, np.inf, mu - energies)[:, :, None]
        parts.append(t + divided @ dagger(V))
        lowering += np.einsum("k,ckan,ckan,ckn->", w, divided, V.conj(), energies < mu).real
    h = np.concatenate(parts, axis=1)
    mean = np.einsum("k,ckab->cab", weights, h)
    mean = flat @ zone.wedge.images(mean).mean(axis=0) @ flat if zone.wedge else mean
    # Δ fixes what the mean of h_k contributes, so only the dispersion about it is filled from the bottom.
    levels = []
    for projector, channel in zip(flat, h - mean[:, None], strict=True):
        values, vectors = np.linalg.eigh(projector)
        levels.append(
            np.linalg.eigvalsh(dagger(vectors[:, values > 0.5]) @ channel @ vectors[:, values > 0.5])
        )
    pooled = np.hstack(levels)
    order = np.argsort(pooled, axis=None)
    room, electrons = np.repeat(weights, pooled.shape[1])[order], np.einsum("caa->", density).real
    filled = np.clip(electrons - (room.cumsum() - room), 0, room)
    energy = filled @ pooled.ravel()[order] + np.vdot(density, mean).real - lowering
    return max(float(-energy / (electrons - np.vdot(density, density).real)), 0.0)
