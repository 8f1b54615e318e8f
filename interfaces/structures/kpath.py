"""Paths through the Brillouin zone, in the reciprocal basis of the cell as it is given."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ldag import InputError
from ldag.display import brief
from ldag.interfaces.material import Crystal

POINTS = 400  # on a whole path
_SYMMETRY_TOLERANCE = 0.01  # Å

Points = Mapping[str, np.ndarray]


@brief("kpoints")
@dataclass(frozen=True, eq=False)
class KPath:
    """Straight segments. Each lists both its ends, so a corner stands twice."""

    cell: np.ndarray  # [lattice vector, xyz]
    kpoints: np.ndarray  # [k, 3], fractional
    distances: np.ndarray  # [k], along the path, in 1/Å. A jump adds nothing
    labels: tuple[str, ...]  # [k], empty inside a segment. Γ is "G"

    @property
    def segments(self) -> list[slice]:
        ends = [index for index, label in enumerate(self.labels) if label]
        return [slice(first, last + 1) for first, last in zip(ends[::2], ends[1::2], strict=True)]


def standard_path(crystal: Crystal, route: str | None = None, count: int = POINTS) -> KPath:
    """Setyawan and Curtarolo's path of the crystal's primitive cell, or a `route` through its points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pymatgen warns of every cell that is not its standard one.
        points, legs = _standard_points(crystal)
    return path_through(crystal.cell, points, _parsed(route, points) if route else legs, count)


def axes_path(route: str | None = None) -> KPath:
    """Where the lattice is unknown: the corners of a cube, along the reciprocal axes."""
    corners = {"G": "000", "X": "100", "Y": "010", "Z": "001", "S": "110", "U": "101", "T": "011", "R": "111"}
    points = {name: np.array(list(digits), float) / 2 for name, digits in corners.items()}
    return path_through(np.eye(3), points, _parsed(route or "GXSGR", points))


def path_through(
    cell: np.ndarray, points: Points, legs: Sequence[Sequence[str]], count: int = POINTS
) -> KPath:
    pairs = [pair for leg in legs for pair in pairwise(leg)]
    reciprocal = 2 * np.pi * np.linalg.inv(cell).T
    lengths = np.array([np.linalg.norm((points[end] - points[start]) @ reciprocal) for start, end in pairs])
    kpoints, distances, labels = [], [], []
    for (start, end), length, behind in zip(pairs, lengths, np.append(0, lengths.cumsum()), strict=False):
        steps = max(2, round(count * length / lengths.sum()))
        kpoints.append(np.linspace(points[start], points[end], steps + 1))
        distances.append(np.linspace(behind, behind + length, steps + 1))
        labels += [start, *[""] * (steps - 1), end]
    return KPath(cell, np.vstack(kpoints), np.hstack(distances), tuple(labels))


def _parsed(route: str, points: Points) -> list[list[str]]:
    """As in ASE: names follow one another, and a comma is a jump."""
    text = re.sub(r"[\s-]", "", route).replace("Γ", "G").replace("|", ",")
    legs = [re.findall(r"[A-Z][a-z]*\d*|.", leg) for leg in text.split(",")]
    if not all(
        len(leg) > 1 and set(leg) <= set(points) and all(map(str.__ne__, leg, leg[1:])) for leg in legs
    ):
        raise InputError(
            f"the path {route!r} is not a route through this zone's points, which are "
            f"{', '.join(sorted(points))}; write two or more in a row, and a comma for a jump"
        )
    return legs


def _standard_points(crystal: Crystal) -> tuple[Points, list[list[str]]]:
    from pymatgen.core import Structure
    from pymatgen.symmetry.bandstructure import HighSymmKpath

    # Only which atoms are alike matters, and a label need not be an element.
    kinds = np.unique(crystal.elements or ("",), return_inverse=True)[1] + 1
    positions = crystal.positions if crystal.elements else np.zeros((1, 3))
    primitive = Structure(crystal.cell, kinds.tolist(), positions).get_primitive_structure(
        _SYMMETRY_TOLERANCE
    )
    found = HighSymmKpath(primitive, symprec=_SYMMETRY_TOLERANCE)
    multiples = np.rint(crystal.cell @ np.linalg.inv(primitive.lattice.matrix)) @ _basis_of(
        primitive, found.prim
    )
    points = {_name(label): multiples @ point + 0.0 for label, point in found.kpath["kpoints"].items()}
    return points, [[_name(label) for label in leg] for leg in found.kpath["path"]]


def _basis_of(structure: Any, standard: Any) -> np.ndarray:
    """The structure's lattice vectors in those of the standard cell, which pymatgen may also have turned.

    Matching the lattices is not enough: they may have more symmetry than the atoms.
    """
    from pymatgen.analysis.structure_matcher import StructureMatcher

    matcher = StructureMatcher(0.02, 0.05, 1, primitive_cell=False, scale=False, attempt_supercell=True)
    matrix = matcher.get_supercell_matrix(structure, standard)
    if matrix is None:
        raise ValueError("its standard cell does not match the structure")
    return np.asarray(matrix)


def _name(label: str) -> str:
    """pymatgen's \\Gamma and \\Sigma_1 as G and Sigma1, which ASE can read."""
    return label.replace("\\Gamma", "G").replace("\\", "").replace("_", "")
