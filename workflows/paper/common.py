"""What the figures share: rows of numbers, and the input of a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

Row = dict[str, Any]


def model_input(model: str, levels: Sequence[Any], electrons: float, **interaction: float) -> dict[str, Any]:
    """One Kanamori shell on all the orbitals, at zero smearing."""
    shell = {
        "orbitals": list(range(1, len(levels) + 1)),
        "interaction": "kanamori",
        "double_counting": "none",
    }
    return {
        "bands": {"model": model, "levels": list(levels), "electrons": electrons, "smearing": 0},
        "shell": [shell | {"U": 1.0, "J": 0.0} | interaction],
    }


def grid(first: float, last: float, step: float) -> list[float]:
    """Both ends included, and rounded so that a table says 0.3 and not 0.30000000000000004."""
    return np.linspace(first, last, round((last - first) / step) + 1).round(10).tolist()


def column(rows: list[Row], name: str, **wanted: Any) -> list[Any]:
    """One column of the rows that have the wanted values."""
    return [row[name] for row in rows if all(row[key] == value for key, value in wanted.items())]
