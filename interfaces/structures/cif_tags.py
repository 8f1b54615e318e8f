"""What a CIF says in its own words: its sites, their elements, its formula and its symmetry."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import to_number
from ldag.interfaces.structures.space_groups import Setting, all_settings, settings_named, settings_with_hall

PARTLY_OCCUPIED = "some sites are partly occupied; give an ordered structure or supercell"
_CELL = [f"_cell_length_{x}" for x in "abc"] + [f"_cell_angle_{x}" for x in ("alpha", "beta", "gamma")]


@dataclass(frozen=True, eq=False)
class Tags:
    """One data block. Names are in lower case with _ for each dot, and every value is a list."""

    values: dict[str, list[str]]

    def column(self, *names: str) -> list[str]:
        """That of the first name with a known value."""
        columns = (self.values.get(name, []) for name in names)
        return next((column for column in columns if set(column) - {"?", ".", "", "unknown"}), [])

    def text(self, *names: str) -> str:
        return "".join(self.column(*names)[:1])

    def numbers(self, name: str, unknown: float | None = None) -> list[float]:
        """Without their uncertainties."""
        found = []
        for word in self.values.get(name, []):
            try:
                found.append(unknown if unknown and word in "?." else to_number(word.partition("(")[0]))
            except ValueError:
                raise InputError(f"{name} holds {word[:40]!r}; write a number there") from None
        return found

    @property
    def is_magnetic(self) -> bool:
        return any(name.startswith(("_atom_site_moment", "_space_group_symop_magn")) for name in self.values)

    def cell(self) -> np.ndarray:
        from ase.geometry import cellpar_to_cell

        parameters = [self.numbers(name) or [90.0] * ("angle" in name) for name in _CELL]
        try:
            cell = cellpar_to_cell([value for (value,) in parameters])
        except (ValueError, AssertionError):
            cell = np.zeros((3, 3))
        if not np.linalg.det(cell) > 1:
            raise InputError("the unit cell is missing or impossible; check _cell_length and _cell_angle")
        return cell

    def positions(self) -> np.ndarray:
        columns = [self.numbers(f"_atom_site_fract_{x}") for x in "xyz"]
        if {len(column) for column in columns} != {len(self.elements())}:
            raise InputError("each site needs _atom_site_fract_x, y and z")
        return np.array(columns).T

    def elements(self) -> list[str]:
        """One for each site, which must be full."""
        if any(abs(share - 1) > 1e-3 for share in self.numbers("_atom_site_occupancy", unknown=1.0)):
            raise InputError(PARTLY_OCCUPIED)
        types, stated = self.column("_atom_site_type_symbol"), self.formula() or {}
        return [_element(text, bool(types), stated) for text in types or self.column("_atom_site_label")]

    def formula(self) -> dict[str, float] | None:
        from pymatgen.core import Composition

        try:
            text = re.sub(r"\bD(?![a-z])", "H", self.text("_chemical_formula_sum"))
            return dict(Composition(text, strict=True).get_el_amt_dict()) or None
        except (ValueError, KeyError):  # free text
            return None

    def operations(self) -> np.ndarray | None:
        """[operation, 3, 4]: each listed matrix beside its translation."""
        from pymatgen.core import SymmOp

        found = []
        for text in self.column("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz"):
            try:
                found.append(SymmOp.from_xyz_str(text).affine_matrix[:3])
            except (ValueError, IndexError, ZeroDivisionError):
                found.append(np.zeros((3, 4)))
            if abs(abs(np.linalg.det(found[-1][:, :3])) - 1) > 1e-6:
                raise InputError(f"{text[:40]!r} is no symmetry operation; write it as in -x+1/2,y,z")
        return np.array(found) if found else None

    def settings(self) -> list[Setting] | None:
        """Those that fit the space group as it is named. None if it is not named."""
        hall = self.text("_space_group_name_hall", "_symmetry_space_group_name_hall")
        symbol = self.text("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m")
        number = self.text("_space_group_it_number", "_symmetry_int_tables_number")
        if not (hall or symbol or number):
            return None
        found = settings_with_hall(hall) or settings_named(symbol)
        if not (hall or symbol):
            found = list(all_settings())
        found = [s for s in found if not number.isdecimal() or s.number == int(number)]
        code = self.text("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting").lower()
        return [s for s in found if code and code in (s.choice.lower(), s.origin)] or found


def read_tags(text: str) -> Tags | None:
    """The block that holds the atoms. None if there is none, or the text cannot be parsed."""
    blocks = [Tags(dict(map(_normalised, block.items()))) for block in _blocks(text)]
    found = [tags for tags in blocks if tags.column("_atom_site_label", "_atom_site_type_symbol")]
    if len(found) > 1:
        raise InputError(f"holds {len(found)} structures; keep the data_ block of the one that you mean")
    return found[0] if found else None


def _blocks(text: str) -> list[Any]:
    from ase.io.cif import parse_cif
    from pymatgen.io.cif import CifFile

    try:
        return [block.data for block in CifFile.from_str(text).data.values()]
    except Exception:  # each library fails in its own ways, and on other files
        try:
            return list(parse_cif(io.StringIO(text)))
        except Exception:
            return []


def _normalised(item: tuple[str, Any]) -> tuple[str, list[str]]:
    name, value = item
    return name.lower().replace(".", "_"), [str(x).strip() for x in np.atleast_1d(np.array(value, object))]


def _element(text: str, is_type: bool, formula: dict[str, float]) -> str:
    """The element that starts a type such as Fe3+ or a label such as FE1a, if no second one follows."""
    from ase.data import chemical_symbols

    known = {*chemical_symbols[1:], "D"}
    letters = re.match(r"[\s0-9.(]*([A-Za-z]*)", text)
    assert letters
    starts = [start for start in (letters[1][:2].capitalize(), letters[1][:1].upper()) if start in known]
    if not starts or letters[1].lower().startswith("wat"):
        raise InputError(
            f"the site {text[:40]!r} names no element; give each site its _atom_site_type_symbol"
        )
    is_spelt = letters[1].startswith(starts[0])
    element = starts[0] if is_spelt else next((start for start in starts if start in formula), starts[0])
    rest = re.sub(r"\([IV]+\)|^[IV]{2,}\b", "", text[letters.start(1) + len(element) :])  # Fe(III)
    second = r"[A-Z][a-z]?" if is_type else r"[A-Z][a-z]|(?<=[/+,])[A-Z]"
    if any(word in known and word != element for word in re.findall(second, rest)):
        raise InputError(
            f"the site {text[:40]!r} is occupied by several elements, as in an alloy; "
            "give an ordered structure or supercell"
        )
    return "H" if element == "D" else element
