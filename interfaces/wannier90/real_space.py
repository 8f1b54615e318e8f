"""Wannier90's Hamiltonian in real space: `_hr.dat`, `_tb.dat` and `_wsvec.dat`."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import TextFile, open_text
from ldag.interfaces.material.tight_binding import TightBinding, unique_vectors

_ROUNDING = 1e-4  # eV: six decimals break Hermiticity by 1e-6, and some other programs write only five
_HR_ROW = ((5, 5, 5, 5, 5, 12, 12), "R, two orbitals and a hopping")


def read_hr(path: Path) -> tuple[TightBinding, tuple[str, ...]]:
    """The Hamiltonian, and a warning if the file leaves hoppings out."""
    try:
        return _read_full_hr(path), ()
    except InputError:
        if sparse := _read_sparse_hr(path):
            return sparse
        raise


def _read_full_hr(path: Path) -> TightBinding:
    with open_text(path) as file:
        file.skip_title()
        size, degeneracies = _read_sizes(file)
        vectors, blocks = [], []
        step = max(1, 50_000 // size**2)
        for done in range(0, len(degeneracies), step):
            count, start = min(step, len(degeneracies) - done), file.line
            rows = file.table(count * size**2, *_HR_ROW)
            cells = rows[:, :3].reshape(count, -1, 3)
            stray = (cells != np.rint(cells[:, :1])).any(axis=-1).ravel()
            if stray.any():
                problem = f"expected {size**2} lines with the same integer R; is the header's {size} right?"
                raise file.error(problem, start + 1 + int(stray.argmax()))
            vectors.append(cells[:, 0].astype(int))
            blocks.append(_blocks(file, rows[:, 3:], size, start))
        file.expect_end()
    return _checked(path, np.vstack(vectors), np.vstack(blocks), degeneracies)


def _read_sparse_hr(path: Path) -> tuple[TightBinding, tuple[str, ...]] | None:
    """Programs other than Wannier90 may leave out the zeros. None if the gaps look like damage instead."""
    with open_text(path) as file:
        file.skip_title()
        size, degeneracies = _read_sizes(file)
        rows = file.table(None, *_HR_ROW)
    indices, values = rows[:, :5].astype(int), rows[:, 5] + 1j * rows[:, 6]
    vectors, where = unique_vectors(indices[:, :3])
    orbitals, count = indices[:, 3:] - 1, len(degeneracies)
    pairs, missing = orbitals @ [size, 1], count * size**2 - len(rows)
    if (indices != rows[:, :5]).any() or orbitals.min() < 0 or orbitals.max() != size - 1:
        return None
    if len(vectors) > count or missing <= 0 or len(np.unique(where * size**2 + pairs)) < len(rows):
        return None
    # A file cut short is full up to its end, and one that lists some zeros does not leave out others.
    is_cut = size > 1 and (np.delete(np.bincount(where), where[-1]) == size**2).all()
    if is_cut or (values[indices[:, :3].any(axis=1)] == 0).any():
        return None
    hopping = TightBinding.from_terms(indices[:, :3], pairs, values[None], size)
    if hopping.hermiticity_error() > _ROUNDING:
        return None
    if len(vectors) < count and np.ptp(degeneracies):
        raise InputError(
            f"{path}: has {count} degeneracies and hoppings for only {len(vectors)} lattice vectors, so they "
            "cannot be matched; write at least one line for each R, even if its hopping is zero"
        )
    ranks = np.argsort(np.argsort(np.unique(where, return_index=True)[1]))  # in the order of the file
    note = (
        f"{path}: {missing} of its {count * size**2} hoppings are not listed and were taken as zero; "
        "Wannier90 itself lists them all, so if it wrote this file, copy it again"
    )
    return _checked(path, vectors, hopping.blocks[0], degeneracies[ranks]), (note,)


def read_tb(path: Path) -> tuple[TightBinding, np.ndarray]:
    """The Hamiltonian and the cell in Å. The position operator that follows them is not needed."""
    with open_text(path) as file:
        file.skip_title()
        cell = file.table(3, (26, 26, 26), "a lattice vector")
        if abs(np.linalg.det(cell)) < 1e-6:
            raise file.error("the lattice vectors enclose no volume")
        size, degeneracies = _read_sizes(file)
        vectors, blocks = [], []
        for _ in degeneracies:
            vectors.append(file.table(1, (5, 5, 5), "a lattice vector R"))
            if (vectors[-1] % 1).any():
                raise file.error("expected a lattice vector R of three integers")
            start = file.line
            rows = file.table(size**2, (5, 5, 18, 16), "two orbitals and a hopping")
            blocks.append(_blocks(file, rows, size, start))
    return _checked(path, np.vstack(vectors).astype(int), np.vstack(blocks), degeneracies), cell


def apply_wsvec(path: Path, hopping: TightBinding) -> TightBinding:
    """Share each hopping between the images of R that `_wsvec.dat` lists, as Wannier90's own bands do."""
    keys, counts, shifts = _read_wsvec(path, hopping.blocks[0].size)
    size, known = hopping.size, len(hopping.vectors)
    vectors, where = unique_vectors(np.vstack([hopping.vectors, keys[:, :3]]))
    mismatch = InputError(
        f"{path}: does not fit the lattice vectors and orbitals of the Hamiltonian beside it; "
        "write both in one run of Wannier90"
    )
    if len(vectors) != known or keys[:, 3:].min() < 1 or keys[:, 3:].max() > size:
        raise mismatch
    pairs = (keys[:, 3] - 1) * size + keys[:, 4] - 1
    elements = np.argsort(where[:known])[where[known:]] * size**2 + pairs
    if (np.bincount(elements, minlength=len(keys)) != 1).any():
        raise mismatch
    values = hopping.blocks.reshape(1, -1)[:, elements] / counts
    shifted = np.repeat(keys[:, :3], counts, axis=0) + shifts
    result = TightBinding.from_terms(shifted, np.repeat(pairs, counts), np.repeat(values, counts, 1), size)
    if result.hermiticity_error() > 10 * _ROUNDING:
        raise mismatch
    return result


def _read_sizes(file: TextFile) -> tuple[int, np.ndarray]:
    (size,) = file.counts(1, "the number of Wannier functions")
    (count,) = file.counts(1, "the number of lattice vectors")
    degeneracies: list[float] = []
    while len(degeneracies) < count:
        found = file.numbers(f"the rest of {count} degeneracies")
        degeneracies += found
        if len(degeneracies) > count or any(value < 1 or value % 1 for value in found):
            raise file.error(f"expected {count} degeneracies in all, each a positive integer")
    return size, np.array(degeneracies)


def _blocks(file: TextFile, rows: np.ndarray, size: int, start: int) -> np.ndarray:
    """Lines of (a, b, real, imaginary), size² of them for each R in any order, as H[R, a, b]."""
    indices = rows[:, :2].astype(int) - 1
    wrong = ((indices < 0) | (indices >= size) | (indices + 1 != rows[:, :2])).any(axis=1)
    places = (np.arange(len(rows)) // size**2 * size + indices[:, 0]) * size + indices[:, 1]
    if not wrong.any():
        wrong = np.bincount(places)[places] != 1
    if wrong.any():
        problem = f"each R needs every pair of the orbitals 1 to {size} once; the file is damaged"
        raise file.error(problem, start + 1 + int(wrong.argmax()))
    blocks = np.empty(len(rows), complex)
    blocks[places] = rows[:, 2] + 1j * rows[:, 3]
    return blocks.reshape(-1, size, size)


def _checked(path: Path, vectors: np.ndarray, blocks: np.ndarray, degeneracies: np.ndarray) -> TightBinding:
    if len(unique_vectors(vectors)[0]) != len(vectors):
        raise InputError(f"{path}: lists a lattice vector R twice; the file is damaged")
    blocks /= degeneracies[:, None, None]
    hopping = TightBinding(vectors, blocks[None])
    if (error := hopping.hermiticity_error()) > _ROUNDING:
        raise InputError(
            f"{path}: is not Hermitian: H(R) and H(−R)† differ by {error:.2g} eV, which is more than rounding"
        )
    return hopping


def _read_wsvec(path: Path, records: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each record's (R, a, b) and number of shifts, and all the shifts."""
    pieces = [np.zeros(0, np.int32)]
    with open_text(path) as file:
        file.skip_title()
        while lines := file.take():
            pieces.append(_integers(file, lines))
        numbers = np.concatenate(pieces)
        view, place = numbers.data, 0
        starts: list[int] = []
        while place + 5 < len(view) and view[place + 5] > 0:
            starts.append(place)
            place += 6 + 3 * view[place + 5]
        if place != len(view) or len(starts) != records:
            raise file.error(
                f"the Hamiltonian has {records} elements and this file does not hold one whole record for "
                "each; it is truncated, damaged or from another run"
            )
    heads = np.array(starts)[:, None] + np.arange(6)
    return numbers[heads[:, :5]], numbers[heads[:, 5]], np.delete(numbers, heads.ravel()).reshape(-1, 3)


def _integers(file: TextFile, lines: list[str]) -> np.ndarray:
    words = " ".join(lines)
    try:
        return (
            np.loadtxt([words], np.int32, comments=None, ndmin=1) if words.strip() else np.zeros(0, np.int32)
        )
    except ValueError:
        found: list[float] = []
        for line, text in enumerate(lines, file.line - len(lines) + 1):
            row = file.parse(text, line, "integers")
            if any(value % 1 for value in row):
                raise file.error(f"expected integers, found {text.strip()[:60]!r}", line) from None
            found += row
        return np.array(found, np.int32)
