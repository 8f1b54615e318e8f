"""Wannier90's checkpoint: `.chk` in Fortran records of either byte order or as a stream, and `.chk.fmt`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Literal

import numpy as np

from ldag import InputError
from ldag.interfaces.files import open_binary
from ldag.interfaces.files.text import TextFile, open_text

_TITLE = 33  # characters
_PIECE = 1 << 22  # bytes read at once, so that a wrong length allocates no more than the file holds

Read = Callable[..., np.ndarray]  # (NumPy type code, *shape) -> the next record


@dataclass(frozen=True, eq=False)
class Checkpoint:
    cell: np.ndarray  # [lattice vector, xyz] in Å
    kpoints: np.ndarray  # [k, 3]
    projectors: np.ndarray  # [k, band, Wannier function], with every band in its own row
    localised: bool  # False if Wannier90 stopped after the disentanglement
    centres: np.ndarray | None  # [Wannier function, xyz] in Å, if asked for: they follow the largest record


def read_checkpoint(path: Path, with_centres: bool = False) -> Checkpoint:
    with open_binary(path) as file:
        return _contents(path, _binary_records(path, file), with_centres)


def read_formatted_checkpoint(path: Path, with_centres: bool = False) -> Checkpoint:
    with open_text(path) as file:
        return _contents(path, lambda kind, *shape: _text_record(file, kind, shape), with_centres)


def _contents(path: Path, read: Read, with_centres: bool) -> Checkpoint:
    def count(least: int = 1) -> int:
        value = int(read("i4"))
        if value < least:
            raise _damaged(path)
        return value

    read(f"S{_TITLE}")
    bands = count()
    read("i4", count(least=0))  # excluded bands, which .eig leaves out too
    cell = read("f8", 3, 3).T
    read("f8", 3, 3)  # reciprocal cell
    points = count()
    read("i4", 3)  # mesh
    kpoints = read("f8", points, 3)
    neighbours = count(least=0)
    size = count()
    stage = read("S20").item().strip()
    subspace = None
    if read("i4"):
        read("f8")  # invariant spread
        inside = read("i4", points, bands) != 0
        counts = read("i4", points)
        packed = read("c16", points, size, bands).swapaxes(1, 2)
        if (inside.sum(axis=1) != counts).any():
            raise _damaged(path)
        subspace = np.zeros(packed.shape, complex)
        subspace[inside] = packed[np.arange(bands) < counts[:, None]]
    rotation = read("c16", points, size, size).swapaxes(1, 2)
    parts = (cell, kpoints, rotation, rotation if subspace is None else subspace)
    if not all(np.abs(part).max() < 1e6 for part in parts) or abs(np.linalg.det(cell)) < 1e-6:
        raise _damaged(path)
    projectors = rotation if subspace is None else subspace @ rotation
    localised, centres = stage != b"postdis", None
    if with_centres and localised:
        read("c16", points, neighbours, size, size)  # overlaps
        if not np.abs(centres := read("f8", size, 3)).max() < 1e6:
            raise _damaged(path)
    return Checkpoint(cell, kpoints, projectors, localised, centres)


def _binary_records(path: Path, file: BinaryIO) -> Read:
    start = file.read(8)
    file.seek(0)
    order: Literal["little", "big"] = "big" if start.startswith(b"\0") else "little"
    # Each record stands between two copies of its length. Builds that use stream access write none.
    marker = next((n for n in (8, 4) if int.from_bytes(start[:n], order) == _TITLE), 0)

    def take(size: int) -> bytes:
        pieces = []
        while size:
            pieces.append(file.read(min(size, _PIECE)))
            if not pieces[-1]:
                raise _damaged(path)
            size -= len(pieces[-1])
        return b"".join(pieces)

    def record() -> bytes:
        pieces, length = [], -1
        while length < 0:  # a negative length says that a record above 2 GB goes on
            length = int.from_bytes(take(marker), order, signed=True)
            pieces.append(take(abs(length)))
            if abs(int.from_bytes(take(marker), order, signed=True)) != abs(length):
                raise _damaged(path)
        return b"".join(pieces)

    def read(kind: str, *shape: int) -> np.ndarray:
        dtype = np.dtype(("<" if order == "little" else ">") + kind)
        size = math.prod(shape) * dtype.itemsize
        data = record() if marker else take(size)
        if len(data) != size:
            raise _damaged(path)
        return np.frombuffer(data, dtype).reshape(shape).astype(kind)

    return read


def _text_record(file: TextFile, kind: str, shape: tuple[int, ...]) -> np.ndarray:
    if kind.startswith("S"):
        return np.array("".join(file.take(1)).encode())
    size = math.prod(shape)
    if kind == "c16":
        return file.table(size, (25, 25), "a complex number").view(complex).reshape(shape)
    values: list[float] = []
    while len(values) < size:
        values += file.numbers("the rest of the checkpoint")
    if len(values) != size:
        raise file.error(f"expected {size} numbers to end here; the file is damaged")
    return np.array(values).astype(kind).reshape(shape)


def _damaged(path: Path) -> InputError:
    return InputError(
        f"{path}: is truncated, damaged or not a Wannier90 checkpoint; copy it again, "
        "or run Wannier90 with write_u_matrices = true"
    )
