"""Wannier90's input file, `.win`, read by the rules of Wannier90's own parser."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import leading_numbers, open_text, typed_number

BOHR = 0.529177210903  # Å
Line = tuple[int, str]  # its number in the file, and its text without the comment

_BLOCKS = ("unit_cell_cart", "atoms_cart", "atoms_frac", "projections", "kpoints")  # those that ldag reads
_KEYWORD = re.compile(r"(\w+)\s*[=:]?\s*(.*)")
_LONGEST_RANGE = 100_000


@dataclass(frozen=True, eq=False)
class Win:
    """Keywords and blocks by their names in lower case. Without a path, an empty stand-in."""

    path: Path | None = None
    keywords: dict[str, list[Line]] = field(default_factory=dict)
    blocks: dict[str, list[Line]] = field(default_factory=dict)

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def numbers(self, line: int, text: str, size: int) -> np.ndarray:
        """The first `size` numbers. Fortran ignores the rest of the line."""
        try:
            found, reason = leading_numbers(text, typed_number), ""
        except ValueError as error:
            found, reason = [], f"{error} in "
        if len(found) < size:
            wanted = "a number" if size == 1 else f"{size} numbers"
            raise self.error(line, f"expected {wanted}, found {reason}{text[:60]!r}")
        return np.array(found[:size])

    def number(self, name: str) -> float | None:
        entry = self._entry(name)
        return float(self.numbers(*entry, 1)[0]) if entry else None

    def flag(self, name: str) -> bool:
        if not (entry := self._entry(name)):
            return False
        value = entry[1].lower()
        if "t" not in value and "f" not in value:
            raise self.error(entry[0], f"{name} must be true or false")
        return "t" in value  # anywhere in the line, as Wannier90 has it

    def text(self, name: str) -> str:
        return entry[1].lower() if (entry := self._entry(name)) else ""

    def mesh(self) -> list[int]:
        entry = self._entry("mp_grid")
        return [int(count) for count in self.numbers(*entry, 3)] if entry else []

    def integers(self, name: str) -> list[int] | None:
        """A list such as 1-20, 24."""
        if not (entry := self._entry(name)):
            return None
        found: list[int] = []
        for word in re.split(r"[\s,;]+", re.sub(r"\s*[-:]\s*", "-", entry[1]).strip(",; ")):
            match = re.fullmatch(r"\+?([0-9]{1,6})(?:-([0-9]{1,6}))?", word)
            ends = [int(match[1]), int(match[2] or match[1])] if match else []
            span = range(min(ends), max(ends) + 1) if ends else range(0)
            if not span or len(found) + len(span) > _LONGEST_RANGE:
                raise self.error(entry[0], f"{name} must be integers or ranges, such as 1-20, 24")
            found += span
        return found

    def block_in_angstrom(self, name: str) -> tuple[list[Line], float]:
        """A block's lines without its unit, and that unit in Å."""
        lines = self.blocks.get(name, [])
        unit = lines[0][1].lower() if lines else ""
        if ("ang" in unit or "bohr" in unit) and len(re.findall(r"[0-9.]+", unit)) < 3:
            return lines[1:], 1.0 if "ang" in unit else BOHR
        return lines, 1.0

    def cell(self) -> np.ndarray | None:
        lines, unit = self.block_in_angstrom("unit_cell_cart")
        if not lines:
            return None
        cell = unit * np.array([self.numbers(*line, 3) for line in lines])
        if len(cell) != 3 or abs(np.linalg.det(cell)) < 1e-6:
            raise self.error(lines[0][0], "unit_cell_cart needs three independent lattice vectors")
        return cell

    def atoms(self, cell: np.ndarray | None) -> tuple[list[str], np.ndarray]:
        """Labels as they were typed, and fractional positions [atom, 3]."""
        cartesian = not self.blocks.get("atoms_frac")
        lines, unit = self.block_in_angstrom("atoms_cart" if cartesian else "atoms_frac")
        labels, positions = [], np.zeros((len(lines), 3))
        for position, (line, text) in zip(positions, lines, strict=True):
            label, *rest = re.split("[ ,;]+", text, maxsplit=1)
            labels.append(label.strip("'\""))
            position[:] = self.numbers(line, "".join(rest), 3)
        if cartesian and lines:
            if cell is None:
                raise self.error(lines[0][0], "atoms_cart needs the block unit_cell_cart")
            positions = unit * positions @ np.linalg.inv(cell)
        return labels, positions

    def kpoints(self) -> np.ndarray | None:
        lines = self.blocks.get("kpoints")
        return np.array([self.numbers(*line, 3) for line in lines]) if lines else None

    def _entry(self, name: str) -> Line | None:
        entries = self.keywords.get(name, [])
        if len({text.lower() for _, text in entries}) > 1:
            raise self.error(entries[-1][0], f"{name} was already set on line {entries[0][0]}; keep one")
        return entries[0] if entries else None


def read_win(path: Path) -> Win:
    win = Win(path)
    block: Line | None = None
    with open_text(path) as file:
        for raw in file:
            text = " ".join(re.split("[!#]", raw, maxsplit=1)[0].split())
            lower = text.lower()
            if block:
                if lower.startswith("end") and block[1] in lower:
                    block = None
                elif block[1] in _BLOCKS and lower.startswith("begin"):
                    break
                elif block[1] in _BLOCKS and text:
                    win.blocks[block[1]].append((file.line, text))
            elif lower.startswith("begin"):
                block = (file.line, _block_name(lower))
                if block[1] in win.blocks:
                    raise file.error(f"the block {block[1]} appears twice; keep one")
                if block[1] in _BLOCKS:
                    win.blocks[block[1]] = []
            elif lower.startswith("end") and _block_name(lower) in _BLOCKS:
                raise file.error(f"{text[:60]!r} closes no block of that name")
            elif keyword := _KEYWORD.fullmatch(text):
                win.keywords.setdefault(keyword[1].lower(), []).append((file.line, keyword[2]))
    if block:
        raise win.error(block[0], f"the block {block[1]} has no end; is the file truncated?")
    if not win.keywords and not win.blocks:
        raise InputError(f"{path}: the file is empty; copy it again, or remove it to go without labels")
    return win


def _block_name(text: str) -> str:
    """Wannier90 only asks that a line start with begin or end, and hold the block's name somewhere."""
    known = next((name for name in _BLOCKS if name in text), None)
    return known or "".join(re.findall(r"[a-z]\w{0,60}", re.sub("^begin|^end", "", text))[:1])
