"""Which of an archive's k-points VASP itself has. `GAMMA` must list those, in VASP's order."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.dfttools.archive import Archive
from ldag.interfaces.files import find
from ldag.interfaces.files.text import open_text

_SAME = 1e-5  # in fractional coordinates


def vasp_kpoints(archive: Archive, destination: Path) -> tuple[np.ndarray, tuple[str, ...]]:
    """Their places in the archive, and warnings. An archive from Wannier90 holds the whole mesh."""
    count = len(archive.weights)
    if entry := archive.misc("n_k_ibz"):
        if not 0 < entry.integer() <= count:
            raise entry.error(f"must lie between 1 and the archive's {count} k-points")
        rows = np.arange(entry.integer())
    elif archive.code == "vasp":
        rows = np.arange(count)
    else:
        found = find(destination.parent / "IBZKPT") or find(archive.root.path.parent / "IBZKPT")
        if found is None or "kpts" not in archive.data:
            return np.arange(count), (
                f"GAMMA lists the whole mesh of {count} k-points, which fits only a VASP run with ISYM = -1; "
                "for any other, put its IBZKPT beside the archive and export again",
            )
        rows = _rows_of(found, archive.data["kpts"].array(count, 3))
    note = (
        f"GAMMA lists VASP's {len(rows)} irreducible k-points, so VASP will symmetrise the density; "
        "a solution with less symmetry than the crystal needs ISYM = -1"
    )
    return rows, (note,) if len(rows) < count else ()


def _rows_of(path: Path, kpoints: np.ndarray) -> np.ndarray:
    with open_text(path) as file:
        file.skip_title()
        (count,) = file.counts(1, "the number of k-points")
        if not "".join(file.take(1)).strip().lower().startswith("r"):
            raise file.error("expected 'Reciprocal lattice', as VASP writes it")
        listed = file.table(count, (20, 20, 20, 14), "a k-point and its weight")[:, :3]
    rows: list[int] = []
    for point in listed:
        apart = np.abs((kpoints - point + 0.5) % 1 - 0.5).max(axis=1)
        if apart.min() > _SAME:
            raise InputError(
                f"{path}: its k-point {len(rows) + 1} is not in the archive; they are not from one run"
            )
        rows.append(int(apart.argmin()))
    return np.array(rows)
