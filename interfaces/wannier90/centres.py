"""Where the Wannier functions are, each in the cell where the U matrices put it.

A centre that is off by a lattice vector changes nothing on the DFT mesh, and ruins the bands between its
points. `translate_home_cell` does that to `_centres.xyz`, and to no other file.
"""

from __future__ import annotations

import re
from contextlib import suppress
from itertools import product

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import open_text
from ldag.interfaces.wannier90.checkpoint import read_checkpoint, read_formatted_checkpoint
from ldag.interfaces.wannier90.labels import STRAYED
from ldag.interfaces.wannier90.mesh import MeshBands
from ldag.interfaces.wannier90.projections import distances
from ldag.interfaces.wannier90.seed import Seed
from ldag.interfaces.wannier90.win import BOHR
from ldag.lattice.tetrahedra import mesh_of

_SAME = 1e-3  # Å, between two files of one run
_PRINTED = re.compile(r"WF centre and spread\s*([0-9]{1,6})\s*\(" + ",".join([r"\s*(-?[0-9.]+)\s*"] * 3))


def find_centres(seed: Seed, mesh: MeshBands, projections: np.ndarray | None) -> np.ndarray | None:
    """[Wannier function, xyz] in Å, or failing all else the places of their `projections`."""
    size, cell = mesh.projectors.shape[-1], seed.cell
    if mesh.raw or cell is None:
        return projections
    listed, inverse = seed.centres(size), np.linalg.inv(cell)
    if listed is not None and seed.win.path and not seed.win.flag("translate_home_cell"):
        return listed
    for read in (_saved, _printed):
        with suppress(InputError):  # a damaged file that the bands do not come from
            found = read(seed)
            if found is None or len(found) != size:
                continue
            if listed is None or distances(found @ inverse, listed @ inverse, cell).max() < _SAME:
                return found
    if listed is None:
        return projections
    if projections is not None:
        nearest = listed + np.rint((projections - listed) @ inverse) @ cell
        if np.linalg.norm(nearest - projections, axis=1).max() < STRAYED:
            return nearest
    return _unfolded_by_hoppings(listed, cell, mesh)


def _saved(seed: Seed) -> np.ndarray | None:
    if path := seed.file(".chk"):
        return read_checkpoint(path, with_centres=True).centres
    path = seed.file(".chk.fmt")
    return read_formatted_checkpoint(path, with_centres=True).centres if path else None


def _printed(seed: Seed) -> np.ndarray | None:
    """The last centres in `.wout`, to which a restart appends."""
    if not (path := seed.file(".wout")):
        return None
    centres: list[list[float]] = []
    with open_text(path) as file:
        for text in file:
            if match := _PRINTED.search(text):
                centres = [] if int(match[1]) == 1 else centres
                centres.append([file.parse(word, file.line, "a position")[0] for word in match.groups()[1:]])
    return np.array(centres) * (BOHR if "bohr" in seed.win.text("length_unit") else 1.0)


def _unfolded_by_hoppings(centres: np.ndarray, cell: np.ndarray, bands: MeshBands) -> np.ndarray:
    """Move each function to the cell that makes its bonds shortest, weighted by the hoppings' squares.

    The functions are placed one by one, always the one most strongly tied to those already placed.
    """
    if bands.kpoints is None or (mesh := mesh_of(bands.kpoints)) is None:
        return centres
    size, axes = len(centres), (0, 1, 2)
    grid = np.zeros((*mesh, size, size), complex)
    grid[*(np.rint((bands.kpoints - bands.kpoints[0]) * mesh).astype(int) % mesh).T] = bands.hamiltonian
    weights = np.abs(np.fft.fftn(grid, axes=axes, norm="forward")) ** 2  # [R, a, b]
    vectors = (np.indices(mesh).reshape(3, -1).T + np.array(mesh) // 2) % mesh - np.array(mesh) // 2
    periods = np.array(list(product((-1, 0, 1), repeat=3))) * mesh
    images = (vectors[:, None] + periods) @ cell

    ties, placed, centres = weights.sum(axis=axes), [0], centres.copy()
    while len(placed) < size:
        b = max(set(range(size)) - set(placed), key=lambda other: ties[placed, other].sum())
        cost = np.zeros(mesh)  # of each move of b: Σ_R weight(R) length²(R + move)
        for a in placed:
            squares = ((images + centres[b] - centres[a]) ** 2).sum(axis=-1).min(axis=1).reshape(mesh)
            cost += np.fft.ifftn(np.fft.fftn(weights[..., a, b]).conj() * np.fft.fftn(squares)).real
        centres[b] += vectors[cost.argmin()] @ cell
        placed.append(b)
    return centres
