"""Checks of the arguments of `read_wannier90`, made before any large file is read."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence

import numpy as np

from ldag import InputError
from ldag.interfaces.files import PathLike
from ldag.interfaces.wannier90.seed import Seed, find_seed
from ldag.interfaces.wannier90.spin_pairs import find_seeds
from ldag.interfaces.wannier90.window import Window


def checked_seeds(seedname: PathLike | Sequence[PathLike]) -> list[Seed]:
    names = [seedname] if isinstance(seedname, str | os.PathLike) else list(seedname)
    if len(names) not in (1, 2) or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(f"wannier90 = {seedname!r} must be a seedname, or two of them for spin up and down")
    return find_seeds(names[0]) if len(names) == 1 else [find_seed(name) for name in names]


def checked_mesh(kmesh: Sequence[int] | None) -> tuple[int, ...] | None:
    if kmesh is None:
        return None
    values = _numbers(kmesh)
    if len(values) != 3 or not all(1 <= value < math.inf and value % 1 == 0 for value in values):
        raise InputError(f"kmesh = {kmesh!r} must be three positive integers, such as [8, 8, 8]")
    return tuple(int(value) for value in values)


def checked_window(window: Sequence[float] | None) -> Window | None:
    if window is None:
        return None
    values = _numbers(window)
    if len(values) != 2 or not values[0] < values[1]:
        raise InputError(f"window = {window!r} must be the lowest and the highest energy in eV")
    return Window(*values)


def _numbers(values: object) -> list[float]:
    try:
        return list(map(float, np.asarray(values, float)))
    except (TypeError, ValueError, OverflowError):
        return []
