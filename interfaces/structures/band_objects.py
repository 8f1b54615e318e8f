"""Bands along a path as the band-structure objects of ASE and pymatgen."""

import re
from typing import Any

import numpy as np

from ldag.interfaces.structures.kpath import KPath


def ase_bands(path: KPath, energies: np.ndarray) -> Any:
    """For energies[spin, k, band] from the Fermi level. ASE lists a corner once, unless the path jumps."""
    from ase.dft.kpoints import BandPath
    from ase.spectrum.band_structure import BandStructure

    route = ""
    kept: list[int] = []
    for segment in path.segments:
        start, end = path.labels[segment.start], path.labels[segment.stop - 1]
        joined = segment.start > 0 and path.labels[segment.start - 1] == start
        route += end if joined else f",{start}{end}"
        kept += range(segment.start + joined, segment.stop)
    band_path = BandPath(path.cell, path.kpoints[kept], _special_points(path), route[1:])
    return BandStructure(band_path, energies[:, kept], reference=0.0)


def pymatgen_bands(path: KPath, energies: np.ndarray) -> Any:
    """For energies[spin, k, band] from the Fermi level."""
    from pymatgen.core import Lattice
    from pymatgen.electronic_structure.bandstructure import BandStructureSymmLine
    from pymatgen.electronic_structure.core import Spin

    bands = {spin: channel.T for spin, channel in zip((Spin.up, Spin.down), energies, strict=False)}
    points = {latex(name): point for name, point in _special_points(path).items()}
    return BandStructureSymmLine(path.kpoints, bands, Lattice(path.cell).reciprocal_lattice, 0.0, points)


def latex(name: str) -> str:
    """A point's name as pymatgen writes it."""
    return (
        re.sub(r"(\d+)$", r"_\1", re.sub(r"^G$", "Gamma", name))
        .replace("Gamma", r"\Gamma")
        .replace("Sigma", r"\Sigma")
    )


def _special_points(path: KPath) -> dict[str, np.ndarray]:
    return {label: point for label, point in zip(path.labels, path.kpoints, strict=True) if label}
