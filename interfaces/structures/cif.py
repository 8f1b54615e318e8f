"""From a CIF's sites to its crystal, in whichever setting agrees with all that the file says."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ldag import InputError
from ldag.interfaces.structures.cif_tags import Tags
from ldag.interfaces.structures.space_groups import Setting

if TYPE_CHECKING:
    from ase import Atoms

_SAME_PLACE = 0.1  # Å: covers 1/3 typed as 0.33
_SAME_METRIC = 0.01  # of the cell's squared lengths
_TOO_CLOSE = 0.6  # of the sum of two covalent radii: no bond is shorter


@dataclass(frozen=True, eq=False)
class _Sites:
    cell: np.ndarray
    elements: list[str]
    labels: list[str]
    positions: np.ndarray

    @classmethod
    def of(cls, tags: Tags) -> _Sites:
        elements, labels = tags.elements(), tags.column("_atom_site_label")
        return cls(
            tags.cell(), elements, labels if len(labels) == len(elements) else elements, tags.positions()
        )


def build_crystal(tags: Tags) -> Atoms:
    """The listed operations come first. The named group stands in where they are missing or too few."""
    sites = _Sites.of(tags)
    listed, settings = tags.operations(), tags.settings()
    problems: list[InputError] = []
    if listed is not None or settings is None:
        try:
            atoms = _expanded(sites, np.eye(3, 4)[None] if listed is None else listed)
            check_formula(atoms, tags)
            _check_group(atoms, settings or [], 1 if listed is None else len(listed))
            return atoms
        except InputError as error:
            problems.append(error)
            settings = [s for s in settings or [] if _extends(s.operations(), listed)]
    for rarity in sorted({setting.rarity for setting in settings}):
        readings = {}
        for setting in (setting for setting in settings if setting.rarity == rarity):
            try:
                check_formula(atoms := _expanded(sites, setting.operations()), tags)
                readings[setting] = atoms
            except InputError as error:
                problems.append(InputError(f"in the space group {setting.name}, {error}"))
        if readings:
            return _chosen(readings, tags)
    if problems:
        raise problems[0]
    raise InputError(
        "its space group's symbol is unknown or contradicts its number; correct them, "
        "or list the operations in _space_group_symop_operation_xyz"
    )


def check_formula(atoms: Atoms, tags: Tags) -> None:
    if not (formula := tags.formula()):
        return
    counts = Counter(atoms.get_chemical_symbols())
    units = len(atoms) / sum(formula.values())
    made = f"its sites make {atoms.get_chemical_formula('metal')}"
    stated = f"_chemical_formula_sum is {tags.text('_chemical_formula_sum')[:60]!r}"
    if any(abs(counts[name] - units * formula.get(name, 0)) > 0.01 * units for name in {*counts, *formula}):
        partly = any(amount % 1 for amount in formula.values())
        remedy = (
            "partly occupied sites need an ordered supercell" if partly else "correct the one that is wrong"
        )
        raise InputError(f"{made}, but {stated}; {remedy}")
    # pymatgen writes the whole cell's formula, and counts the reduced one in Z.
    Z = tags.numbers("_cell_formula_units_z", unknown=units)
    if Z and min(abs(Z[0] - count) for count in (units, math.gcd(*counts.values()))) > 0.01:
        raise InputError(
            f"{made}, but {stated} and _cell_formula_units_Z is {Z[0]:g}; correct the one that is wrong"
        )


def matching_atoms(first: Atoms, second: Atoms, tolerance: float) -> np.ndarray | None:
    """The index in `second` of each atom of `first`, if they are the same crystal to `tolerance` Å."""
    if len(first) != len(second) or np.abs(first.cell.array - second.cell.array).max() > tolerance:
        return None
    apart = _distances(first.get_scaled_positions(), second.get_scaled_positions(), first.cell.array)
    nearest = apart.argmin(axis=1)
    same = apart.min(axis=1).max() < tolerance and (first.numbers == second.numbers[nearest]).all()
    return nearest if same else None


def _expanded(listed: _Sites, operations: np.ndarray) -> Atoms:
    from ase import Atoms

    cell, elements, matrices = listed.cell, listed.elements, operations[..., :3]
    metric = cell @ cell.T
    lengths = np.sqrt(np.diag(metric))
    if (
        np.abs(matrices.swapaxes(1, 2) @ metric @ matrices - metric)
        > _SAME_METRIC * np.outer(lengths, lengths)
    ).any():
        raise InputError(
            "the cell's lengths and angles lack the symmetry of its operations; check the setting"
        )
    sites: list[int] = []
    places = np.zeros((0, 3))
    for site, position in enumerate(listed.positions):
        orbit = _orbit(matrices @ position + operations[..., 3], cell)
        shared = np.flatnonzero(_distances(orbit[:1], places, cell) < _SAME_PLACE)
        if not len(shared):
            sites, places = sites + [site] * len(orbit), np.vstack([places, orbit])
        elif elements[other := sites[shared[0]]] != elements[site]:
            raise InputError(
                f"one site is occupied by both {elements[other]} and {elements[site]}, as in an alloy; "
                "give an ordered structure or supercell"
            )
    atoms = Atoms([elements[site] for site in sites], cell=cell, scaled_positions=places, pbc=True)
    atoms.set_array("labels", np.array(listed.labels, str)[sites])
    atoms.set_array("spacegroup_kinds", np.array(sites))
    return atoms


def _orbit(images: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """The distinct images. Those that rounding keeps apart are replaced by their mean."""
    steps = (images[None] - images[:, None] + 0.5) % 1 - 0.5
    near = np.linalg.norm(steps @ cell, axis=-1) < _SAME_PLACE
    means = images + (steps * near[..., None]).sum(axis=1) / near.sum(axis=1)[:, None]
    return means[near.argmax(axis=1) == np.arange(len(images))].round(12) % 1


def _distances(first: np.ndarray, second: np.ndarray, cell: np.ndarray) -> np.ndarray:
    return np.linalg.norm(((first[:, None] - second + 0.5) % 1 - 0.5) @ cell, axis=-1)


def _check_group(atoms: Atoms, settings: list[Setting], listed: int) -> None:
    """With fewer operations than its group has, a file must list the other atoms itself."""
    from pymatgen.core import Structure
    from pymatgen.symmetry.analyzer import SpacegroupAnalyzer

    order = min((len(setting.operations()) for setting in settings), default=0)
    if listed >= order:
        return
    structure = Structure(atoms.cell.array, atoms.numbers, atoms.get_scaled_positions())
    try:
        found = SpacegroupAnalyzer(structure, symprec=_SAME_PLACE).get_symmetry_dataset()
    except ValueError:  # atoms on top of each other, which is refused later
        return
    if found.number != settings[0].number and len(found.rotations) < order:
        raise InputError(
            f"its atoms have the space group {found.international}, but it names {settings[0].symbol}; "
            "list all the operations, or correct the name"
        )


def _extends(operations: np.ndarray, listed: np.ndarray | None) -> bool:
    if listed is None or len(listed) >= len(operations):
        return False
    differences = operations[:, None] - listed
    differences[..., 3] -= differences[..., 3].round()
    return bool((np.abs(differences).max(axis=(2, 3)).min(axis=0) < 1e-3).all())


def _chosen(readings: dict[Setting, Atoms], tags: Tags) -> Atoms:
    """Among settings that all fit the formula, the one with possible bonds and the listed multiplicities."""
    from ase.data import covalent_radii
    from ase.neighborlist import neighbor_list

    listed = tags.column("_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity")

    def has_room(atoms: Atoms) -> bool:
        return not len(neighbor_list("i", atoms, list(_TOO_CLOSE * covalent_radii[atoms.numbers])))

    def has_multiplicities(atoms: Atoms) -> bool:
        return list(map(str, np.bincount(atoms.arrays["spacegroup_kinds"]))) == listed

    for test in (has_room, has_multiplicities):
        if len(readings) > 1:
            readings = {setting: atoms for setting, atoms in readings.items() if test(atoms)} or readings
    first, *others = readings.values()
    if all(matching_atoms(first, other, _SAME_PLACE) is not None for other in others):
        return first
    choices = " or ".join(
        f"'{setting.name}' ({atoms.get_chemical_formula('metal')})" for setting, atoms in readings.items()
    )
    raise InputError(f"does not say which origin or axes its space group has; name it as {choices}")
