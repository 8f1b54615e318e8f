"""A result's gap, with what the solver does not see: bands between its k-points and outside its window."""

from __future__ import annotations

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ldag.interfaces.band_window import whole_multiplets
from ldag.interfaces.material import FixedDensity
from ldag.interfaces.material.tight_binding import mesh_points
from ldag.report.spectra import weighted_levels
from ldag.solution import BandEdges
from ldag.workflows.plots.source import Source

if TYPE_CHECKING:
    from ldag.workflows.results.result import Result

_MOST_BANDS = 64  # The search below would take minutes with many more.
_FIRST_MESH, _STARTS = 6, 3  # it starts from the best few points of this mesh
_ROUNDS = 24  # most of which halve its step
_TOUCHING = 1e-4  # of the width of the two bands: the accuracy of the search at a crossing
_STENCIL = np.array(list(product((0, -1, 1), repeat=3)))


def band_edges(result: Result, solved: BandEdges) -> BandEdges:
    """Narrow the edges that the solver found."""
    material = result.material
    if material is None:  # A model's exact density of states leaves nothing out.
        return solved
    if material.fixed_density:
        return solved.within(*_outside_edges(material.fixed_density))
    source = Source(result, lambda line: None)
    if source.hopping is None or source.hopping.size > _MOST_BANDS:
        return solved
    # Only where ldag converged the mesh has it solved the Wannier bands without any others.
    if source.hopping.size < material.bands.eigenvalues.shape[-1] and "mesh" not in result.extra:
        return solved
    low, high = _edges_between_kpoints(source, (solved.low + solved.high) / 2)
    return replace(solved.within(low, high), resolution=0.0)


def _outside_edges(density: FixedDensity) -> tuple[float, float]:
    """The top of the filled bands outside a loop's window, and the bottom of the empty ones."""
    energies, outside = density.eigenvalues, ~whole_multiplets(density.window, density.eigenvalues)
    filled, empty = outside & (density.occupations > 0.5), outside & (density.occupations <= 0.5)
    low, high = energies.max(where=filled, initial=-np.inf), energies.min(where=empty, initial=np.inf)
    crosses = (filled.any(axis=1) & empty.any(axis=1)).any()
    return (np.inf, -np.inf) if crosses else (float(low), float(high))


def _edges_between_kpoints(source: Source, middle: float) -> tuple[float, float]:
    """By a pattern search on the real-space Hamiltonian. `middle` lies in the gap at most k-points."""
    mu = source.result.solution.chemical_potential

    def levels(kpoints: np.ndarray) -> np.ndarray:
        found = mu + weighted_levels(source.quasiparticles_at(kpoints))
        return np.pad(found, [(0, 0), (0, 0), (1, 1)], constant_values=(-np.inf, np.inf))

    mesh = mesh_points([_FIRST_MESH] * 3)
    above = np.median((levels(mesh) < middle).sum(axis=-1, keepdims=True), axis=1, keepdims=True).astype(int)

    def heights(kpoints: np.ndarray) -> np.ndarray:
        """Minus the highest filled level and the lowest empty one, as [2, k]."""
        found = levels(kpoints)
        filled, empty = (np.take_along_axis(found, above - step, axis=-1)[..., 0] for step in (1, 0))
        return np.array([-filled.max(axis=0), empty.min(axis=0)])

    first = heights(mesh)
    # Points that symmetry makes alike would waste a start.
    best = [np.resize(np.unique(row.round(9), return_index=True)[1][:_STARTS], _STARTS) for row in first]
    points, steps = mesh[np.array(best)], np.full((2, _STARTS), 0.5 / _FIRST_MESH)
    for _ in range(_ROUNDS):
        trials = points[:, :, None] + steps[..., None, None] * _STENCIL  # [edge, start, stencil, 3]
        values = np.einsum("eesp->esp", heights(trials.reshape(-1, 3)).reshape(2, *trials.shape[:-1]))
        moves = values.round(12).argmin(axis=-1)
        points, steps = points + steps[..., None] * _STENCIL[moves], np.where(moves, steps, steps / 2)
    low, high = values.min(axis=(1, 2)) * [-1, 1]
    width = sum(np.ptp(row) for row in first if np.isfinite(row).all())
    return (middle, middle) if high - low < _TOUCHING * width else (float(low), float(high))
