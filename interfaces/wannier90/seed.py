"""The files of one Wannier90 run, each read when it is first needed."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.files import PathLike, find
from ldag.interfaces.material.tight_binding import TightBinding
from ldag.interfaces.wannier90.checkpoint import Checkpoint, read_checkpoint, read_formatted_checkpoint
from ldag.interfaces.wannier90.matrices import read_centres
from ldag.interfaces.wannier90.real_space import apply_wsvec, read_hr, read_tb
from ldag.interfaces.wannier90.win import Win, read_win

_BANDS = ("_hr.dat", "_tb.dat", ".eig")  # every run that can be read has one of these
_DATA = (*_BANDS, "_u.mat", ".chk", ".chk.fmt", ".amn", ".win")
_OTHERS = ("_u_dis.mat", "_wsvec.dat", "_centres.xyz", ".wout", ".mmn", ".nnkp")
_ENDING = re.compile(f"(.+)(?:{'|'.join(map(re.escape, _DATA + _OTHERS))})(up|dn)?(?:\\.gz|\\.bz2|\\.xz)?")


def seeds_in(folder: PathLike) -> list[str]:
    """The seednames of the Wannier90 runs in a folder."""
    try:
        names = os.listdir(folder)
    except OSError:
        return []
    stems = {match[1] for name in names if (match := _ENDING.fullmatch(name))}
    return sorted(os.path.join(folder, stem) for stem in stems)


def find_seed(path: PathLike) -> Seed:
    """The run that a seedname, one of its files, or a folder with a single run stands for."""
    name = os.fspath(path)
    named = _ENDING.fullmatch(name)
    for stem, suffix in [(name, ""), *([named.groups("")] if named else [])]:
        seeds = [Seed(stem, suffix)] if suffix else [Seed(stem), Seed(stem, "up"), Seed(stem, "dn")]
        present = [seed for seed in seeds if any(find(stem + ending + seed.suffix) for ending in _DATA)]
        if present:
            return next((seed for seed in present if seed.has_bands), present[0])
    is_folder = os.path.isdir(name)
    near = seeds_in(name if is_folder else os.path.dirname(name) or ".")
    if is_folder and len(near) == 1:
        return Seed(near[0]) if os.path.isdir(near[0]) else find_seed(near[0])
    hint = f"; that folder has {', '.join(map(os.path.basename, near[:8]))}" if near else ""
    if is_folder and near:
        raise InputError(f"{name}: holds several Wannier90 runs, so name one{hint}")
    example = "" if named else f" (such as {name}_hr.dat or .eig)"
    raise InputError(f"{name}: no Wannier90 files have this seedname{example}{hint}")


@dataclass(frozen=True, eq=False)
class Seed:
    name: str  # the path that every file's name starts with
    suffix: str = ""  # "up" or "dn", which WIEN2k puts after each file's ending

    def file(self, ending: str) -> Path | None:
        """WIEN2k's two spins share `.win`. Any other file without a suffix is of whichever spin ran last."""
        own = find(self.name + ending + self.suffix)
        return own or (find(self.name + ending) if ending == ".win" else None)

    @property
    def path(self) -> str:
        """What names this run in an input."""
        return next((str(file) for file in map(self.file, _DATA) if file and self.suffix), self.name)

    @property
    def has_bands(self) -> bool:
        return any(map(self.file, _BANDS))

    @property
    def has_matrices(self) -> bool:
        """Whether Wannier90's own U matrices are there, in any form."""
        return any(map(self.file, ("_u.mat", ".chk", ".chk.fmt")))

    @property
    def has_mesh(self) -> bool:
        """Whether the files can give bands on the DFT mesh."""
        return bool(self.file(".eig")) and (self.has_matrices or bool(self.file(".amn")))

    @cached_property
    def win(self) -> Win:
        path = self.file(".win")
        return read_win(path) if path else Win()

    @cached_property
    def checkpoint(self) -> Checkpoint | None:
        if path := self.file(".chk"):
            return read_checkpoint(path)
        return read_formatted_checkpoint(path) if (path := self.file(".chk.fmt")) else None

    @cached_property
    def _real_space(self) -> tuple[TightBinding | None, np.ndarray | None, tuple[str, ...]]:
        if path := self.file("_hr.dat"):
            hopping, notes = read_hr(path)
            return hopping, None, notes
        return (*read_tb(path), ()) if (path := self.file("_tb.dat")) else (None, None, ())

    @property
    def hopping_notes(self) -> tuple[str, ...]:
        return self._real_space[2]

    @property
    def hopping_on_mesh(self) -> TightBinding | None:
        """H(R) as written. It is exact on the DFT mesh, where `_wsvec.dat` changes nothing."""
        return self._real_space[0]

    @cached_property
    def hopping(self) -> TightBinding | None:
        """H(R) as Wannier90 interpolates it."""
        plain, shifts = self.hopping_on_mesh, self.file("_wsvec.dat")
        return apply_wsvec(shifts, plain) if plain and shifts else plain

    @cached_property
    def cell(self) -> np.ndarray | None:
        for cell in (self.win.cell(), self._real_space[1]):
            if cell is not None:
                return cell
        return self.checkpoint.cell if not self.file("_u.mat") and self.checkpoint else None

    def centres(self, size: int) -> np.ndarray | None:
        """Those of `_centres.xyz`, which may have been moved by lattice vectors."""
        path = self.file("_centres.xyz")
        centres = read_centres(path) if path else None
        return centres if centres is not None and len(centres) == size else None
