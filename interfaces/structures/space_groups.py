"""The settings of the space groups, found by the symbols under which files name them."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np

# Before 1992 a double glide plane e was named after one of its glides: this one, in the standard axes.
_OLD_GLIDES = {39: "b", 41: "b", 64: "a", 67: "a", 68: "a"}
_CUBIC_WITH_INVERSION = {*range(200, 207), *range(221, 231)}  # once written without the bar, as Fm3m
_ORIGINS = {"s": "1", "z": "2", "hr": "h"}  # as the ICSD writes them
_ENDING = re.compile(r"(.+?)(?::|originchoice|origin)?([12szr]|hr?|hexagonalaxes|rhombohedralaxes)")


@dataclass(frozen=True)
class Setting:
    """One choice of axes and origin for a space group."""

    index: int  # spglib's Hall number
    number: int
    symbol: str
    hall: str
    choice: str  # such as "2" for the origin, "cab" for the axes, or "R" for rhombohedral ones
    spellings: frozenset[str]

    @property
    def origin(self) -> str:
        """ "1" or "2", "h" or "r", or "" where the symbol leaves no choice."""
        return self.choice[0].lower() if self.choice[:1] in ("1", "2", "H", "R") else ""

    @property
    def rarity(self) -> int:
        """0 for the standard axes, 1 for other cells with the usual unique axis b, and 2 for the rest."""
        return 0 if self.choice in ("", "1", "2", "H", "R", "b", "b1") else 2 - (self.choice in ("b2", "b3"))

    @property
    def name(self) -> str:
        return f"{self.symbol} :{self.origin.upper()}" if self.origin else self.symbol

    def operations(self) -> np.ndarray:
        """[operation, 3, 4]: each matrix beside its translation."""
        import spglib

        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            found = spglib.get_symmetry_from_database(self.index)
        assert found
        return np.concatenate([found["rotations"], found["translations"][..., None]], axis=-1)


def settings_named(symbol: str) -> list[Setting]:
    """By a Hermann–Mauguin symbol, short or full, old or new, with or without its choice of origin."""
    symbol = re.sub(r" \((No\. ?|#)?[0-9]{2,3}\)$", "", symbol)  # its number
    words = symbol.split()
    # The table's full symbols lack some axes, so the short form is tried too: P 4/n 21/m 2/m is P 4/n m m.
    short = [*words[:2], *(word.rpartition("/")[2] for word in words[2:])]
    return _spelt(_squeezed(symbol)) or _spelt(_squeezed("".join(short)))


def _spelt(text: str) -> list[Setting]:
    found = [setting for setting in all_settings() if text in setting.spellings]
    if found or not (match := _ENDING.fullmatch(text)):
        return found
    origin = _ORIGINS.get(match[2], match[2][0])
    return [s for s in all_settings() if match[1] in s.spellings and s.origin in (origin, "")]


def settings_with_hall(symbol: str) -> list[Setting]:
    return [setting for setting in all_settings() if setting.hall.lower().split() == symbol.lower().split()]


@cache
def all_settings() -> tuple[Setting, ...]:
    import spglib

    settings = []
    for index in range(1, 531):
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            entry = spglib.get_spacegroup_type(index)
        assert entry
        symbol = entry.international.split("=")[-1].strip()
        names = {symbol, entry.international_full}
        if 3 <= entry.number <= 15:
            names.add(re.sub(r" 1\b", "", symbol))
        if entry.number in _CUBIC_WITH_INVERSION:
            names |= {name.replace("-", "") for name in names}
        if glide := _OLD_GLIDES.get(entry.number):
            axes = re.sub("[^abc]", "", entry.choice) or "abc"
            names |= {name.replace("e", "abc"[axes.index(glide)]) for name in names}
        spellings = frozenset(map(_squeezed, names))
        symbol = symbol.replace("_", "")
        settings.append(Setting(index, entry.number, symbol, entry.hall_symbol, entry.choice, spellings))
    return tuple(settings)


def _squeezed(symbol: str) -> str:
    return re.sub(r"[\s_(){}~,]", "", symbol.lower())
