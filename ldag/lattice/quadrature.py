"""Integrating over the exact Bethe and cubic densities of states, at any smearing.

The variable u runs over segments of unit length between the van Hove points, with x = centre − half cos πu
in each, which makes the integrand smooth. Gauss panels end where a band crosses a few energies near μ.
"""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from ldag.arrays import Array, dagger

VAN_HOVE = {"bethe": np.array([-1.0, 1.0]), "cubic": np.array([-1.0, -1 / 3, 1 / 3, 1.0])}
THERMAL_STEPS = np.array([1.0, 3.3, 7.0, 13.0, 22.0, 36.0])  # in kT: eight points between two give 13 digits
BASE_PANELS = 6


def nodes(lattice: str, crossings: Array) -> tuple[Array, Array]:
    """Points x and their weights, in panels that end at `crossings`."""
    edges = VAN_HOVE[lattice]
    centres, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    crossings = crossings[np.abs(crossings) < 1]
    segment = np.searchsorted(edges, crossings) - 1
    inner = segment + np.arccos(np.clip((centres[segment] - crossings) / halves[segment], -1, 1)) / np.pi
    ends = np.sort(np.concatenate([np.arange(BASE_PANELS + 1) * len(halves) / BASE_PANELS, inner]))
    widths = np.diff(ends)
    points, weights = [], []
    # A narrow panel holds so little weight that a low order is as accurate.
    for order, chosen in ((8, widths > 2e-6), (4, (widths <= 2e-6) & (widths > 1e-15))):
        abscissas, factors = _gauss(order)
        points.append((ends[:-1][chosen, None] + widths[chosen, None] * abscissas).ravel())
        weights.append((widths[chosen, None] * factors).ravel())
    u = np.concatenate(points)
    segment = np.minimum(u.astype(int), len(halves) - 1)
    angle = np.pi * (u - segment)
    density = 2 / np.pi * np.sin(angle) if lattice == "bethe" else _cubic_density(segment, angle)
    x = centres[segment] - halves[segment] * np.cos(angle)
    return x, np.concatenate(weights) * np.pi * halves[segment] * np.sin(angle) * density


def crossings(slope: Array, offset: Array, kT: float) -> Array:
    """The x at which a band of H = x slope + offset passes the energies where f(H) changes its form."""
    values, vectors = np.linalg.eigh(slope)
    root = vectors * np.sqrt(np.maximum(values, 0))
    energies = kT * THERMAL_STEPS
    if np.abs(slope @ offset - offset @ slope).max() > 1e-12 * values[-1] ** 2:
        # Hybridised bands turn fastest near an avoided crossing, which is as narrow as the smallest R.
        ladder = values[-1] * 0.25 ** np.arange(1, 12)
        narrowest = 0.03 * np.sqrt(max(values[0], 0) * values[-1])
        energies = np.concatenate([energies, ladder[ladder > max(energies[-1], narrowest)]])
    levels, states = np.linalg.eigh(offset)
    gaps = np.concatenate([energies, -energies])[:, None] - levels
    coupling = dagger(states) @ root
    inverse = np.linalg.eigvalsh(
        dagger(coupling) / np.where(gaps == 0, 1e-9 * kT, gaps)[:, None, :] @ coupling
    )
    return 1 / inverse[np.abs(inverse) > 1]


@cache
def _gauss(order: int) -> tuple[Array, Array]:
    abscissas, factors = legendre.leggauss(order)
    return (abscissas + 1) / 2, factors / 2


def _cubic_density(segment: Array, angle: Array) -> Array:
    outer, middle = _cubic_series()
    t = np.where(segment == 0, -1, 1) * (2 * angle / np.pi - 1)
    polynomials = np.cos(np.outer(np.arccos(np.clip(t, -1, 1)), np.arange(len(outer))))
    return np.where(segment == 1, polynomials @ middle, polynomials @ outer)


@cache
def _cubic_series() -> tuple[Array, Array]:
    """Chebyshev series, in the angle, of the density on the top segment and on the middle one."""
    t = chebyshev.chebpts1(28)
    top, middle = (_cubic_exact(centre - np.cos(np.pi * (t + 1) / 2) / 3) for centre in (2 / 3, 0.0))
    return chebyshev.chebfit(t, top, 27), chebyshev.chebfit(t, middle, 27)


def _cubic_exact(x: Array) -> Array:
    """The square lattice's density, an elliptic integral, summed over k_z by the tanh-sinh rule."""
    t = np.linspace(-3.3, 3.3, 241)
    fraction = 1 / (1 + np.exp(np.pi * np.sinh(t)))
    weight = (t[1] - t[0]) * np.pi * np.cosh(t) * fraction / (1 + np.exp(-np.pi * np.sinh(t)))
    energy = 3 * np.abs(x)[:, None]
    # The integrand has a logarithm at k_z = peak, so distances are measured from there.
    peak, last = np.arccos(np.minimum(energy, 1)), np.arccos(np.maximum(energy - 2, -1))
    total = np.zeros(len(x))
    for length in (-peak, last - peak):
        step = length * fraction
        plane = np.maximum(energy - 1, 0) + 2 * np.sin(peak + step / 2) * np.sin(step / 2)
        a, b = np.ones_like(plane), np.maximum(np.abs(plane) / 2, 1e-300)
        for _ in range(14):
            a, b = (a + b) / 2, np.sqrt(a * b)
        total += (np.abs(length) * weight / a).sum(axis=1)
    return 3 * total / (2 * np.pi**2)
