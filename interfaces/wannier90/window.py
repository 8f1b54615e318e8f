"""Which band each row of `_u_dis.mat` belongs to.

Up to Wannier90 3.1 the rows are packed: they start at the first band of the outer window and end in zeros.
Some later builds leave each band in its own row. The file says neither which nor where the window lay.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ldag import InputError
from ldag.interfaces.files.text import open_text, to_number
from ldag.interfaces.wannier90.win import Win

AGREEMENT = 1e-3  # eV, between S†εS and a real-space Hamiltonian of six decimals
_DIAGONAL = 1e-6  # eV, for matrices of ten decimals
_EDGE = 0.051  # eV: how far rounding to one decimal can have moved the edge of a window


@dataclass(frozen=True)
class Window:
    low: float = -math.inf
    high: float = math.inf


def read_window(win: Win, wout: Path | None) -> Window | None:
    """The outer window from `.win`, or failing that from `.wout`. None if neither settles it."""
    if win.number("dis_spheres_num") or win.number("dis_proj_min"):
        return None
    low, high = win.number("dis_win_min"), win.number("dis_win_max")
    stated = Window(-math.inf if low is None else low, math.inf if high is None else high)
    printed = None
    if low is None and wout:
        with open_text(wout) as file:
            for text in file:  # a restart appends to the file, so the last one counts
                if match := re.search(r"Outer:\s*(-?[0-9]{1,6}\.[0-9]+)\s*to\s*(-?[0-9]{1,6}\.[0-9]+)", text):
                    printed = Window(to_number(match[1]) - 5e-6, to_number(match[2]) + 5e-6)
    return printed or (stated if win.path else None)


def place_rows(
    path: Path,
    subspace: np.ndarray,
    rotation: np.ndarray,
    energies: np.ndarray,
    window: Window | None,
    hamiltonian: np.ndarray | None,
) -> np.ndarray:
    """U_dis[k, row, function] with each band in its own row.

    The window proposes a shift at each k and the data has the last word: S†εS must be the `hamiltonian` of
    `_hr.dat`. Without that file, U_dis†εU_dis must be diagonal, which is how Wannier90 leaves it.
    """
    used = np.abs(subspace).max(axis=-1) > 0
    firsts, ends = used.argmax(axis=1), used.shape[1] - used[:, ::-1].argmax(axis=1)
    proposed = _proposed_shifts(firsts, ends, energies, window)

    def fits(k: int, shift: int) -> bool:
        rows = subspace[k, : ends[k]] if hamiltonian is None else subspace[k, : ends[k]] @ rotation[k]
        projected = rows.conj().T @ (energies[k, shift : shift + ends[k], None] * rows)
        if hamiltonian is None:
            return bool(np.abs(np.triu(projected, 1)).max() < _DIAGONAL)
        return disagreement(projected, hamiltonian[k]) < AGREEMENT

    found = [[shift for shift in proposal if fits(k, shift)] for k, proposal in enumerate(proposed)]
    if not all(found):  # a window that is wrong somewhere is not believed anywhere
        found = [
            [shift for shift in range(used.shape[1] - end + 1) if fits(k, shift)]
            for k, end in enumerate(ends)
        ]
    if not all(found):
        if hamiltonian is not None:
            raise InputError(
                f"{path}: at k-point {found.index([]) + 1} no placing of its rows among the bands of .eig "
                "gives the Hamiltonian beside it; the files are not from one run of Wannier90"
            )
        found = proposed  # not diagonal: the symmetry-adapted mode, or another program's file

    placed = np.zeros_like(subspace)
    for k, shifts in enumerate(_with_one_lower_edge(found, energies)):
        if not shifts or (len(shifts) > 1 and hamiltonian is None):
            raise InputError(
                f"{path}: at k-point {k + 1} its rows cannot be matched to bands; "
                "put the run's _hr.dat or .chk "
                "beside it, or its .win with the dis_win_min and dis_win_max that were used"
            )
        placed[k, shifts[0] : shifts[0] + ends[k]] = subspace[k, : ends[k]]
    return placed


def disagreement(first: np.ndarray, second: np.ndarray) -> float:
    """Between two Hamiltonians [..., a, b], apart from the phases of a move to another cell."""
    levels = np.einsum("...aa->...a", first - second)
    return float(max(np.abs(levels).max(), np.abs(np.abs(first) - np.abs(second)).max()))


def _with_one_lower_edge(found: list[list[int]], energies: np.ndarray) -> list[list[int]]:
    """Where several shifts fit, keep those that agree with the edge that the other k-points bracket."""
    padded = np.pad(energies, ((0, 0), (1, 0)), constant_values=-np.inf)
    brackets = [padded[k, shifts[0] : shifts[0] + 2] for k, shifts in enumerate(found) if len(shifts) == 1]
    if not brackets:
        return found
    lowest, highest = max(pair[0] for pair in brackets), min(pair[1] for pair in brackets)
    return [
        [shift for shift in shifts if padded[k, shift] < highest and padded[k, shift + 1] > lowest] or shifts
        for k, shifts in enumerate(found)
    ]


def _proposed_shifts(
    firsts: np.ndarray, ends: np.ndarray, energies: np.ndarray, window: Window | None
) -> list[list[int]]:
    """The shifts that the window allows at each k, given the span of the non-zero rows."""
    if window is None:
        packed = not firsts.any()
        return [[] if packed and end < energies.shape[1] else [0] for end in ends]
    below = [(energies < window.low + margin).sum(axis=1) for margin in (-_EDGE, 0, _EDGE)]
    within = [(energies <= window.high + margin).sum(axis=1) for margin in (-_EDGE, 0, _EDGE)]
    if ((firsts >= below[0]) & (ends <= within[2])).all() and (firsts.any() or (ends >= within[0]).all()):
        return [[0] for _ in ends]
    if (ends < within[0] - below[2]).mean() > 0.5:  # too many to blame on symmetry: another run's window
        return [[] for _ in ends]
    proposals = []
    for k, end in enumerate(ends):
        # Where the count of rows differs from the window's, a band sits on a rounded edge. Failing that,
        # the last rows are zero because symmetry forbids those bands any overlap.
        exact, spare = int(below[1][k]), within[1][k] - below[1][k] - end
        shifts = range(below[0][k], below[2][k] + 1)
        rounded = [shift for shift in shifts if within[0][k] <= shift + end <= within[2][k]]
        proposals.append([exact] if spare == 0 else rounded or ([exact] if spare > 0 else []))
    return proposals
