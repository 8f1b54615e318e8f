"""The projections block of `.win`, expanded into trial orbitals in the order that Wannier90 gives them."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ldag.atom.harmonics import NAMES
from ldag.interfaces.wannier90.win import BOHR, Win

_HYBRIDS = {-1: "sp", -2: "sp2", -3: "sp3", -4: "sp3d", -5: "sp3d2"}
_ORBITALS: dict[int, list[str]] = {
    **{l: [f"{name}-{mr}" for mr in range(1, 2 - l)] for l, name in _HYBRIDS.items()},
    **{l: list(NAMES[l]) for l in range(4)},
}
_SHELLS = {"s": 0, "p": 1, "d": 2, "f": 3, **{name: l for l, name in _HYBRIDS.items()}}
_TYPED = {name: (l, mr) for l, names in _ORBITALS.items() for mr, name in enumerate(names)}
# Wannier90's parser gives these two names each other's mr, and the DFT interfaces go by mr alone.
_TYPED |= {"fxyz": (3, 3), "fz(x2-y2)": (3, 4)}

_SAME_PLACE = 0.1  # Å


@dataclass(frozen=True, eq=False)
class Projection:
    """One trial orbital."""

    atom: int | None  # None between the atoms
    position: np.ndarray  # fractional
    l: int  # negative for hybrids
    mr: int  # from 0
    axes: np.ndarray  # [local axis, xyz]
    spin: str = ""  # "u" or "d" for spinors
    tilted_spin: bool = False
    radial: str = ""  # its r= and zona=, as typed

    @property
    def name(self) -> str:
        return _ORBITALS[self.l][self.mr]


def read_projections(win: Win, cell: np.ndarray | None) -> tuple[list[Projection], bool]:
    """The trial orbitals before `select_projections`, and whether random ones fill up the rest."""
    found: list[Projection] = []
    unit, random, spinors = 1.0, False, win.flag("spinors")
    labels, positions = win.atoms(cell)
    for line, typed in win.blocks.get("projections", []):
        text = typed.replace(" ", "").lower()
        if (not found or ":" not in text) and (mode := re.match("[^:]*?(ang|bohr|random)", text)):
            random |= mode[1] == "random"
            unit = BOHR if mode[1] == "bohr" else unit
            continue
        text, spins, tilted = _split_spin(win, line, text)
        place, *parts = text.split(":")
        if not parts:
            raise win.error(line, f"expected a projection such as Fe: d, found {typed[:60]!r}")
        states, axes = _states(win, line, parts[0]), _axes(win, line, parts[1:])
        radial = ":".join(sorted(part for part in parts[1:] if part.startswith(("r=", "zona="))))
        if place.startswith(("f=", "c=")):
            position = win.numbers(line, place[2:], 3)
            if place[0] == "c":
                if cell is None:
                    raise win.error(line, "a Cartesian position needs the block unit_cell_cart")
                position = unit * position @ np.linalg.inv(cell)
            sites = [(_atom_at(position, positions, cell), position)]
        else:
            sites = [(atom, positions[atom]) for atom, label in enumerate(labels) if label.lower() == place]
            if not sites:
                raise win.error(line, f"no atom in atoms_frac or atoms_cart is labelled {place[:60]!r}")
        found += [
            Projection(atom, position, l, mr, axes, spin, tilted, radial)
            for atom, position in sites
            for l, mr in states
            for spin in (spins if spinors else [""])
        ]
    return found, random


def distances(first: np.ndarray, second: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """Distances in Å between fractional positions, through the nearest image if they are close."""
    steps = (first - second + 0.5) % 1 - 0.5
    return np.linalg.norm(steps @ (10 * np.eye(3) if cell is None else cell), axis=-1)


def _atom_at(position: np.ndarray, atoms: np.ndarray, cell: np.ndarray | None) -> int | None:
    near = np.flatnonzero(distances(atoms, position, cell) < _SAME_PLACE)
    return int(near[0]) if len(near) else None


def _split_spin(win: Win, line: int, text: str) -> tuple[str, list[str], bool]:
    """Take the endings (u,d) and [quantisation axis] off a line. Wannier90 drops all that follows."""
    tilted = False
    if axis := re.search(r"\[([^]]*)\]", text):
        x, y, z = win.numbers(line, axis[1], 3)
        text, tilted = text[: axis.start()], bool(np.hypot(x, y) > 1e-6 * z)
    if chosen := re.search(r"\(([^)]*[ud][^)]*)\)", text):
        return text[: chosen.start()], [spin for spin in "ud" if spin in chosen[1]], tilted
    return text, ["u", "d"], tilted


def _states(win: Win, line: int, text: str) -> list[tuple[int, int]]:
    """The (l, mr) of one line. Wannier90 sorts them, whatever order was typed."""
    states: set[tuple[int, int]] = set()
    for part in text.rstrip(";,").split(";"):
        if numbered := re.fullmatch(r"l=([+-]?[0-9]{1,3})(?:,mr=(\+?[0-9]{1,3}(?:,\+?[0-9]{1,3})*))?", part):
            l = int(numbered[1])
            size = len(_ORBITALS.get(l, []))
            chosen = [int(mr) - 1 for mr in numbered[2].split(",")] if numbered[2] else list(range(size))
            if not chosen or not all(0 <= mr < size for mr in chosen):
                raise win.error(line, f"{part!r} is out of range: l runs from -5 to 3, and mr from 1")
            states.update((l, mr) for mr in chosen)
            continue
        for name in (word.strip("'\"/") for word in part.split(",")):
            if name in _SHELLS:
                states.update((_SHELLS[name], mr) for mr in range(len(_ORBITALS[_SHELLS[name]])))
            elif name in _TYPED:
                states.add(_TYPED[name])
            else:
                raise win.error(line, f"{name[:60]!r} is not one of Wannier90's orbitals")
    return sorted(states)


def _axes(win: Win, line: int, options: list[str]) -> np.ndarray:
    given = {"z": np.array([0.0, 0.0, 1.0]), "x": np.array([1.0, 0.0, 0.0])}
    for option in filter(None, options):
        key, _, value = option.partition("=")
        if key in given:
            given[key] = win.numbers(line, value, 3)
            if np.linalg.norm(given[key]) < 1e-9:
                raise win.error(line, f"the {key} axis has no length")
    z, x = (given[key] / np.linalg.norm(given[key]) for key in "zx")
    if abs(x @ z) > 0.99:  # allowed for orbitals that are round about z, where any x will do
        x = np.eye(3)[np.abs(z).argmin()]
    x = x - (x @ z) * z
    x /= np.linalg.norm(x)
    return np.array([x, np.cross(z, x), z])
