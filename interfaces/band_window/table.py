"""The bands of plain DFT as a table: their numbers, their energies and their orbital character."""

from collections.abc import Mapping
from itertools import groupby

import numpy as np

_VISIBLE = 0.1  # the smallest share of a group's character that is listed


def band_table(
    energies: np.ndarray,
    characters: Mapping[str, np.ndarray],
    shell_shares: np.ndarray,
    inside: np.ndarray,
) -> list[str]:
    """One line for each run of overlapping bands that have the same leading character.

    `energies[spin, k, band]` are from the Fermi level. The rest are [band]: the charge of each kind, such as
    "O p", the share of the shells' weight, and whether the window holds the band at any k.
    """
    names, charges = list(characters), np.array(list(characters.values()))
    bottoms, tops = energies.min(axis=(0, 1)), energies.max(axis=(0, 1))
    gaps_below = np.cumsum(np.append(False, bottoms[1:] > tops[:-1] + 1.0))
    lines = [f"  {'bands':>9}{'eV from the Fermi level':>26}{'of the shells':>16}   character"]
    for _, run in groupby(range(len(tops)), lambda n: (gaps_below[n], charges[:, n].argmax(), inside[n])):
        bands = list(run)
        shares = charges[:, bands].sum(axis=1) / charges[:, bands].sum()
        character = ", ".join(
            f"{names[i]} {shares[i]:.0%}" for i in np.argsort(-shares) if shares[i] > _VISIBLE
        )
        numbers = f"{bands[0] + 1} to {bands[-1] + 1}" if len(bands) > 1 else f"{bands[0] + 1}"
        span = f"{bottoms[bands[0]]:.1f} to {tops[bands[-1]]:5.1f}"
        mark = "*" if inside[bands[0]] else " "
        lines.append(f"{mark} {numbers:>9}{span:>26}{shell_shares[bands].sum():16.0%}   {character}")
    return lines
