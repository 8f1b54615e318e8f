"""Structure files and pymatgen's objects as `ase.Atoms`, guarded where the libraries would drop a fact."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from ldag import InputError
from ldag.interfaces.files import COMPRESSED_SUFFIXES
from ldag.interfaces.files.text import open_text
from ldag.interfaces.structures.cif import build_crystal, check_formula, matching_atoms
from ldag.interfaces.structures.cif_tags import PARTLY_OCCUPIED, Tags, read_tags

if TYPE_CHECKING:
    from ase import Atoms

_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")  # of byte order, which neither library expects
_SAME = 1e-3  # Å between two readings of a file, and μB of a moment off the common axis
_UNREAD_SYMMETRY = "its space group is not read in this format; convert it to a CIF, or list every atom in P1"
_UNREAD = {  # by format: what ASE passes over in silence, and what to say of it
    "espresso-in": (
        r"^[^!#\n]*\bangle[12]\s*\(\s*\d+\s*\)\s*=\s*[-+.0]*[1-9]",
        "its angle1 and angle2 turn the moments, and are not read; remove them, "
        "and give each [[shell]] its moment as a vector",
    ),
    "res": (r"^(SYMM|LATT +(?! |-1\b))", _UNREAD_SYMMETRY),
    "proteindatabank": (r"^CRYST1.{48} *(?!P ?1 *[0-9]*$)[A-Z]", _UNREAD_SYMMETRY),
}


def read_file(path: Path) -> Atoms:
    """The refusals do not name the file."""
    import ase.io

    if not path.is_file():
        raise InputError("there is no such structure file")
    with warnings.catch_warnings(action="ignore"), _without_mark(path) as plain:
        kind = None
        with suppress(Exception):
            kind = ase.io.formats.filetype(str(plain))
        name = path.stem if path.suffix in COMPRESSED_SUFFIXES else path.name
        if (kind == "cif" or name.lower().endswith("cif")) and (tags := read_tags(_text(plain))):
            return _read_cif(plain, tags)
        if kind in _UNREAD and re.search(_UNREAD[kind][0], _text(plain), re.I | re.M):
            raise InputError(_UNREAD[kind][1])
        atoms = _read_with_libraries(plain, kind)
        if kind == "vasp":
            _check_poscar(atoms, _text(plain).splitlines())
        return atoms


def from_pymatgen(structure: Any) -> Atoms:
    from pymatgen.io.ase import AseAtomsAdaptor

    if not structure.is_ordered:
        raise InputError(PARTLY_OCCUPIED)
    moments, structure = structure.site_properties.get("magmom"), structure.copy()
    if moments is not None:
        structure.remove_site_property("magmom")
    atoms = AseAtomsAdaptor.get_atoms(structure, msonable=False)
    labels = [site.specie.symbol if site.label == site.species_string else site.label for site in structure]
    atoms.set_array("labels", None)
    atoms.set_array("labels", np.array(labels, str))
    if moments is not None:
        _set_moments(atoms, moments)
    return atoms


def check_occupancies(atoms: Atoms) -> None:
    """ASE keeps one element of a shared site, and the shares beside it."""
    listed = atoms.info.get("occupancy")
    sites = list(listed.values()) if isinstance(listed, dict) else []
    shares = [share for site in sites for share in site.values() if not isinstance(share, str)]
    shares += list(atoms.arrays.get("occupancy", ()))
    if any(len(site) > 1 for site in sites) or (any(shares) and np.abs(np.array(shares) - 1).max() > 1e-3):
        raise InputError(PARTLY_OCCUPIED)


def _set_moments(atoms: Atoms, moments: list[Any]) -> None:
    """Numbers, vectors or pymatgen's `Magmom`s, of which ASE would keep only the lengths."""
    from pymatgen.electronic_structure.core import Magmom

    vectors = np.array([Magmom(0.0 if moment is None else moment).global_moment for moment in moments], float)
    if any(isinstance(moment, list | tuple | np.ndarray) for moment in moments):
        atoms.set_initial_magnetic_moments(vectors)
        return
    axis = np.linalg.svd(vectors, full_matrices=False)[2][0]
    axis *= np.sign(axis @ [1.01, 1.02, 1.03])  # pymatgen's choice of which way is up
    is_collinear = np.abs(np.cross(vectors, axis)).max() < _SAME
    atoms.set_initial_magnetic_moments(vectors @ axis if is_collinear else vectors)
    if is_collinear and vectors[:, :2].any():
        atoms.info["moment_axis"] = axis


def _check_poscar(atoms: Atoms, lines: list[str]) -> None:
    """Without a line of elements, ASE takes them from the title, in the title's order."""
    from ase.formula import Formula

    if lines[5].lstrip()[:1].isalpha():
        if shared := re.search(r"\S*/[A-Z][a-z]?(?!\S)", lines[5].partition("!")[0]):
            raise InputError(
                f"line 6: {shared[0]!r} is an alloy's site; give an ordered structure or supercell"
            )
        return
    found = atoms.symbols.formula.reduce()[0].count()
    for word in lines[0].split():
        try:
            stated = Formula(word).reduce()[0].count()
        except ValueError:
            continue
        if stated.keys() == found.keys() and stated != found:
            raise InputError(
                f"its title says {word}, but its counts make {atoms.get_chemical_formula('metal')}; "
                "put a line of elements above the counts"
            )


def _read_cif(path: Path, tags: Tags) -> Atoms:
    import ase.io

    if tags.is_magnetic:
        return _read_magnetic_cif(path, tags)
    if "_atom_site_fract_x" not in tags.values:
        tags.elements()
        check_formula(atoms := _read_with_libraries(path, "cif"), tags)
        return atoms
    atoms = build_crystal(tags)
    # Where ASE reads the same crystal, its order of atoms is kept: inputs list their moments in it.
    with suppress(Exception):
        usual: Any = ase.io.read(path, format="cif", parallel=False, do_not_split_by_at_sign=True)
        if (order := matching_atoms(usual, atoms, _SAME)) is not None:
            atoms = atoms[order]
            atoms.positions = usual.positions
    return atoms


def _read_magnetic_cif(path: Path, tags: Tags) -> Atoms:
    from pymatgen.io.cif import CifParser

    elements = set(tags.elements())
    try:
        structure = CifParser.from_str(_text(path)).parse_structures(primitive=False)[0]
    except Exception as error:
        raise _unreadable(error) from None
    atoms = from_pymatgen(structure)
    if set(atoms.get_chemical_symbols()) != elements:
        raise InputError("its elements are unclear; give each site its _atom_site_type_symbol, as in Fe")
    if strays := set(tags.column("_atom_site_moment_label")) - set(tags.column("_atom_site_label")):
        raise InputError(f"has a moment for {min(strays)[:40]!r}, which is no site's label; correct it")
    ordinary = tags.operations()
    has_more = len(ordinary) > 1 if ordinary is not None else any(s.number > 1 for s in tags.settings() or ())
    if has_more and not any(
        name.startswith(("_space_group_symop_magn", "_space_group_magn")) for name in tags.values
    ):
        raise InputError(
            "has moments but no magnetic space group; list _space_group_symop_magn_operation.xyz"
        )
    sizes = ("_atom_site_moment_spherical_modulus", *(f"_atom_site_moment_cartn_{x}" for x in "xyz"))
    if not atoms.get_initial_magnetic_moments().any() and any(any(tags.numbers(name)) for name in sizes):
        raise InputError(
            "its moments are not read in that form; give _atom_site_moment.crystalaxis_x, y and z"
        )
    # The magnetic cell may be a multiple of the one whose formula units the file counts.
    check_formula(atoms, Tags(tags.values | {"_cell_formula_units_z": []}))
    return atoms


def _read_with_libraries(path: Path, kind: str | None) -> Atoms:
    import ase.io
    from pymatgen.core import Structure

    # Both raise all kinds of errors on a file that they do not understand.
    try:
        atoms: Any = ase.io.read(path, format=kind, parallel=False, do_not_split_by_at_sign=True)
        return atoms
    except Exception as ase_error:
        try:
            structure = Structure.from_file(path)
        except Exception:
            raise _unreadable(ase_error) from None
    return from_pymatgen(structure)


def _unreadable(error: Exception) -> InputError:
    reason = " ".join(f"{type(error).__name__} {error}".split())[:120]
    return InputError(
        f"neither ASE nor pymatgen can read this structure ({reason}); "
        "check that it is complete and that its name shows its format, as in POSCAR or x.cif"
    )


def _text(path: Path) -> str:
    with open_text(path) as file:
        return "".join(f"{line}\n" for line in file)


@contextmanager
def _without_mark(path: Path) -> Iterator[Path]:
    """The file, or a copy in UTF-8 if it starts with a byte-order mark."""
    with open(path, "rb") as file:
        start = file.read(3)
    if not start.startswith(_MARKS):
        yield path
        return
    with TemporaryDirectory() as folder:
        (copy := Path(folder) / path.name).write_text(_text(path), "utf-8")
        yield copy
