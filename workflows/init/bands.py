"""Drafting a one-shot input for a Wannier90 run or an HDF5 file."""

from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.atom.harmonics import SETS
from ldag.interfaces import Material, read_hdf5, read_wannier90
from ldag.interfaces.hdf5.nodes import open_hdf5
from ldag.interfaces.wannier90.labels import count_places
from ldag.interfaces.wannier90.seed import Seed
from ldag.workflows.init.draft import Draft, mesh_for, relative, setting, shell_table
from ldag.workflows.init.electrons import count_electrons
from ldag.workflows.init.findings import describe_material

_STAND_IN = 1e-3  # electrons with which to read bands whose count is unknown


def survey_hdf5(path: Path, folder: Path, electrons: float | None, spinor_order: str | None) -> Draft:
    with open_hdf5(path) as root:
        is_archive = "dft_input" in root
        known = (
            electrons is not None or is_archive or root.attribute("electrons") is not None or "bands" in root
        )
    material = read_hdf5(path, electrons=electrons if known else _STAND_IN, spinor_order=spinor_order)
    origin = "as given" if electrons is not None else "from the file"
    tables = ["[bands]", setting("hdf5", relative(path, folder))]
    if electrons is not None or not known:
        tables.append(setting("electrons", electrons, "in all the bands"))
    title = f"{'DFTTools archive' if is_archive else 'Bands'} {path}"
    count = (material.bands.electrons, origin) if known else None
    return _draft(title, material, count, tables, spinor_order, by_name=False)


def survey_wannier90(
    seeds: list[Seed], folder: Path, electrons: float | None, spinor_order: str | None
) -> Draft:
    first, names = seeds[0], [relative(seed.path, folder) for seed in seeds]
    # Raw projections are a last resort: a Hamiltonian beside them holds Wannier90's own functions.
    on_mesh = all(seed.has_mesh and (seed.has_matrices or not seed.hopping_on_mesh) for seed in seeds)
    kmesh = None  # on which to look at the bands, and to suggest
    if first.cell is not None:
        kmesh = mesh_for(first.cell)
    elif first.hopping_on_mesh:
        kmesh = [8 if reach else 1 for reach in np.abs(first.hopping_on_mesh.vectors).max(axis=0)]
    material = read_wannier90(
        [seed.path for seed in seeds],
        electrons=_STAND_IN if electrons is None else electrons,
        kmesh=None if on_mesh else kmesh,
        spinor_order=spinor_order,
    )
    count, remarks = (
        count_electrons(first, material.bands) if electrons is None else ((electrons, "as given"), [])
    )
    tables = [
        "[bands]",
        setting("wannier90", names[0] if len(names) == 1 else names),
        setting("electrons", count and count[0], f"in all {material.bands.eigenvalues.shape[-1]} bands"),
    ]
    if count is None:
        tables.append(setting("fermi_energy", None, "eV, from the DFT run: in place of electrons"))
    if kmesh and on_mesh:
        comment = "one fixed mesh, not a converged one; electrons then counts the Wannier bands only"
        tables.append(setting("kmesh", kmesh, comment, active=False))
    elif kmesh and all(seed.has_mesh for seed in seeds):
        tables.append(setting("kmesh", kmesh, "chooses _hr.dat over .amn; check that it is converged"))
    elif kmesh:
        tables.append(setting("kmesh", kmesh, "one fixed mesh, not a converged one", active=False))
    title = f"Wannier90 run {material.source}, {'on the DFT mesh' if on_mesh else 'interpolated'}"
    scattered = count_places(first.win, first.cell) > 1
    draft = _draft(title, material, count, tables, spinor_order, by_name=True, scattered=scattered)
    return Draft(draft.findings + [f"Warning: {remark}" for remark in remarks], draft.tables, draft.missing)


def _draft(
    title: str,
    material: Material,
    count: tuple[float, str] | None,
    tables: list[str],
    spinor_order: str | None,
    by_name: bool,
    scattered: bool = False,
) -> Draft:
    """`scattered` orbitals are known to lie on several sites, though they have no labels."""
    tables = [
        *tables,
        setting("smearing", 0, "the limit of no smearing; or the kT of a Fermi function in eV"),
    ]
    if spinor_order:
        tables.append(setting("spinor_order", spinor_order))
    shells = _named_shells(material, by_name) if material.orbitals else []
    size, missing = material.bands.orbital_count, ["electrons"] if count is None else []
    if not shells and size <= 7 and not scattered:
        shells = shell_table(
            None, list(range(1, size + 1)), "all there are; check that they share one atom", False
        )
    elif not shells:
        shells = shell_table(
            None, None, "those of one atom, such as [1, 2, 3]; one [[shell]] for each atom", False
        )
        missing.append("orbitals")
    return Draft([title, *describe_material(material, count)], tables + shells, [*missing, "U", "J"])


def _named_shells(material: Material, by_name: bool) -> list[str]:
    """A table for each site's d or f orbitals (failing those, any), or one for a whole element."""
    groups: dict[tuple[str, int | None], list[int]] = {}
    orbitals = material.orbitals or ()
    has_d_or_f = any(orbital.l in (2, 3) for orbital in orbitals)
    for column, orbital in enumerate(orbitals):
        if orbital.l in (2, 3) or not has_d_or_f:
            groups.setdefault((orbital.site, orbital.l), []).append(column)
    lines, covered = [], set()
    for (site, l), columns in groups.items():
        if columns[0] in covered:
            continue
        whole = l in (2, 3) and len(columns) == 2 * l + 1 and _is_one_shell(material, columns)
        atoms = sorted([site, *orbitals[columns[0]].aliases], key=len) if by_name else []  # the element first
        for atom, name in ((atom, name) for atom in atoms for name in SETS):
            chosen = _selected(material, atom, name)
            if columns in chosen and all(other in groups.values() for other in chosen):
                covered |= {other[0] for other in chosen}
                lines += shell_table(atom, name, f"on {len(chosen)} sites" if len(chosen) > 1 else "", whole)
                break
        else:
            comment = f"{site}: {' '.join(orbitals[column].name for column in columns)}"
            lines += shell_table(None, [column + 1 for column in columns], comment, whole)
    return lines


def _selected(material: Material, atom: str, name: str) -> list[list[int]]:
    try:
        return [list(selection.columns) for selection in material.select(atom, name)]
    except InputError:
        return []


def _is_one_shell(material: Material, columns: list[int]) -> bool:
    try:
        return material.harmonics(columns) is not None
    except InputError:
        return False
