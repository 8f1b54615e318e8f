"""Wannier90's text files on the DFT mesh: `.eig`, `_u.mat`, `_u_dis.mat`, `.amn` and `_centres.xyz`."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from ldag.interfaces.files.text import TextFile, open_text


def read_eig(path: Path) -> np.ndarray:
    """Energies [k, band] in eV."""
    with open_text(path) as file:
        rows = file.table(None, (5, 5, 18), "a band, a k-point and an energy", longer=True)
        bands = max(1, int(rows[:, 0].max()))
        places = np.arange(len(rows))
        wrong = (rows[:, 0] != places % bands + 1) | (rows[:, 1] != places // bands + 1)
        if wrong.any():
            place = int(wrong.argmax())
            raise file.error(f"expected band {place % bands + 1} of k-point {place // bands + 1}", place + 1)
        if len(rows) % bands:
            raise file.error(f"the file is truncated: its last k-point lacks some of the {bands} bands")
    return rows[:, 2].reshape(-1, bands)


def read_mat(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Fractional k-points [k, 3] and matrices [k, row, Wannier function]."""
    with open_text(path) as file:
        file.skip_title()
        count, columns, rows = file.counts(3, "the numbers of k-points, Wannier functions and bands")
        kpoints, matrices = [], []
        for _ in range(count):
            kpoints.append(file.table(1, (15, 15, 15), "a k-point"))
            parts = file.table(rows * columns, (15, 15), "a complex number")
            matrices.append(parts.view(complex).reshape(columns, rows).T)
        file.expect_end()
    return np.vstack(kpoints), np.array(matrices)


def read_amn(path: Path) -> np.ndarray:
    """Raw projections ⟨ψ|g⟩ as [k, band, projection]."""
    with open_text(path) as file:
        file.skip_title()
        bands, count, size = file.counts(3, "the numbers of bands, k-points and projections")
        shape, start = (bands, size, count), file.line
        widths = (5, 5, 5, 18, 18)
        rows = file.table(math.prod(shape), widths, "three indices and a complex number", longer=True)
        file.expect_end()
        places = _places(file, rows[:, :3], shape, start)
    projections = np.empty(len(rows), complex)
    projections[places] = rows[:, 3] + 1j * rows[:, 4]
    return projections.reshape(shape).transpose(2, 0, 1)


def read_centres(path: Path) -> np.ndarray:
    """The centres [Wannier function, xyz] in Å, which the file lists as atoms named X."""
    centres = []
    with open_text(path) as file:
        for text in file:
            words = text.split(maxsplit=1)
            if file.line > 2 and len(words) == 2 and words[0] == "X":
                centres.append(file.parse(words[1], file.line, "a position"))
                if len(centres[-1]) != 3:
                    raise file.error("expected a position of three numbers")
    return np.array(centres).reshape(-1, 3)


def _places(file: TextFile, indices: np.ndarray, shape: tuple[int, ...], start: int) -> np.ndarray:
    wrong = ((indices < 1) | (indices > shape) | (indices % 1 != 0)).any(axis=1)
    if not wrong.any():
        places = np.ravel_multi_index(tuple(indices.astype(int).T - 1), shape)
        wrong = np.bincount(places)[places] != 1
    if wrong.any():
        raise file.error("these indices are repeated or out of range", start + 1 + int(wrong.argmax()))
    return places
