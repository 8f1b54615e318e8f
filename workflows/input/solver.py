"""The [solver] table, which becomes the keywords of `ldag.solve`."""

from typing import Any

import numpy as np

from ldag.workflows.input import kinds
from ldag.workflows.input.kinds import Kind, Unexpected
from ldag.workflows.input.shell import number_or_vector
from ldag.workflows.input.table import Table


def _symmetry(value: Any) -> str | np.ndarray:
    if not kinds.depth(value):
        return kinds.text(value).lower()
    matrices = kinds.list_of(kinds.matrix)(value)
    if len({len(matrix) for matrix in matrices}) > 1:
        raise Unexpected("a list of matrices of one size")
    return np.array(matrices)


KEYS: dict[str, Kind[Any]] = {
    "method": kinds.choice("newton", "nested-newton", "nested-forward"),
    "ansatz": kinds.choice("full", "simplified", "diagonal"),
    "symmetry": _symmetry,
    "symmetry_tolerance": kinds.not_negative,
    "field": number_or_vector,
    "branch": kinds.choice("lowest", "follow"),
    "tolerance": kinds.positive,
    "max_iterations": kinds.count,
    "threads": kinds.count,
    "memory_limit": lambda gigabytes: kinds.positive(gigabytes) * 2**30,
}


def read_solver(table: Table) -> dict[str, Any]:
    """Only the keys that were given, so that the defaults stand in one place: `ldag.solve`."""
    return {key: table.require(key, kind) for key, kind in KEYS.items() if key in table}
