"""Wannier90's input file, `.win`, in all its spellings."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import open_text, to_number

BOHR = 0.529177210903  # Å
Line = tuple[int, str]  # its number in the file, and its text without the comment

_BLOCK_EDGE = re.compile(r"(begin|end)[\s:=]*(\w{0,60})", re.I)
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
        try:
            found = [to_number(word) for word in text.replace(",", " ").split()]
        except ValueError:
            found = []
        if len(found) != size:
            wanted = "a number" if size == 1 else f"{size} numbers"
            raise self.error(line, f"expected {wanted}, found {text[:60]!r}")
        return np.array(found)

    def number(self, name: str) -> float | None:
        entry = self._entry(name)
        return float(self.numbers(*entry, 1)[0]) if entry else None

    def flag(self, name: str) -> bool:
        if not (entry := self._entry(name)):
            return False
        letter = entry[1].lstrip(".")[:1].lower()
        if letter not in ("t", "f"):
            raise self.error(entry[0], f"{name} must be true or false")
        return letter == "t"

    def integers(self, name: str) -> list[int] | None:
        """A list such as 1-20, 24."""
        if not (entry := self._entry(name)):
            return None
        found: list[int] = []
        for word in re.split(r"[\s,;]+", re.sub(r"\s*[-:]\s*", "-", entry[1]).strip(",; ")):
            match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", word)
            span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
            if not span or len(found) + len(span) > _LONGEST_RANGE:
                raise self.error(entry[0], f"{name} must be integers or ranges, such as 1-20, 24")
            found += span
        return found

    def block_in_angstrom(self, name: str) -> tuple[list[Line], float]:
        """A block's lines without its unit, and that unit in Å."""
        lines = self.blocks.get(name, [])
        unit = lines[0][1].lower() if lines else ""
        if unit.isalpha() and unit.startswith(("ang", "bohr")):
            return lines[1:], BOHR if unit.startswith("bohr") else 1.0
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
        cartesian = "atoms_cart" in self.blocks
        lines, unit = self.block_in_angstrom("atoms_cart" if cartesian else "atoms_frac")
        labels, positions = [], np.zeros((len(lines), 3))
        for position, (line, text) in zip(positions, lines, strict=True):
            label, *words = text.replace(",", " ").split() or [""]
            labels.append(label)
            position[:] = self.numbers(line, " ".join(words[:3]), 3)
        if cartesian and lines:
            if cell is None:
                raise self.error(lines[0][0], "atoms_cart needs the block unit_cell_cart")
            positions = unit * positions @ np.linalg.inv(cell)
        return labels, positions

    def kpoints(self) -> np.ndarray | None:
        # Some tools leave a weight after each point, which Wannier90 ignores.
        lines = [(line, text.replace(",", " ").split()[:3]) for line, text in self.blocks.get("kpoints", [])]
        return np.array([self.numbers(line, " ".join(words), 3) for line, words in lines]) if lines else None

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
            edge = _BLOCK_EDGE.fullmatch(text)
            if edge and edge[1].lower() == "begin":
                if block:
                    break
                block = (file.line, edge[2].lower())
                if block[1] in win.blocks:
                    raise file.error(f"the block {block[1]} appears twice; keep one")
                win.blocks[block[1]] = []
            elif edge:
                if not block or edge[2].lower() != block[1]:
                    raise file.error(f"{text[:60]!r} closes no block of that name")
                block = None
            elif text and block:
                win.blocks[block[1]].append((file.line, text))
            elif keyword := _KEYWORD.fullmatch(text):
                win.keywords.setdefault(keyword[1].lower(), []).append((file.line, keyword[2]))
    if block:
        raise win.error(block[0], f"the block {block[1]} has no end; is the file truncated?")
    if not win.keywords and not win.blocks:
        raise InputError(f"{path}: the file is empty; copy it again, or remove it to go without labels")
    return win
