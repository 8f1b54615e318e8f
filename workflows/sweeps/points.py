"""The solved points of a sweep, and the branches and transitions that they form."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ldag import Start
from ldag.display import brief
from ldag.workflows.results.report import phase_name


@brief("value", "converged", "energy", "phases", "smallest_Z")
@dataclass(frozen=True, eq=False)
class Point:
    """The solution at one value. Matrices are [channel, orbital, orbital], one for each shell."""

    value: float
    summary: dict[str, Any]  # as from `ldag run --json`
    start: Start  # holds R
    densities: tuple[np.ndarray, ...]  # γ_cc

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @property
    def stable(self) -> bool:
        return bool(self.summary["stable"])

    @property
    def energy(self) -> float:
        return float(self.summary["energy"]["total"])

    @property
    def phases(self) -> tuple[str, ...]:
        return tuple(shell["phase"] for shell in self.summary["shells"])

    @property
    def phase_names(self) -> tuple[str, ...]:
        """The distinct ones, for a reader."""
        return tuple(dict.fromkeys(phase_name(phase, self.summary.get("gap")) for phase in self.phases))

    @property
    def smallest_Z(self) -> float:
        return min(float(np.array(shell["Z"], float).min()) for shell in self.summary["shells"])


@brief()
@dataclass(frozen=True, eq=False)
class Branch:
    """Points in the order in which they were solved. Unless `scan` is "lowest", they lie on one curve."""

    scan: str  # "lowest", "forward", "backward" or "unstable"
    points: list[Point] = field(default_factory=list)


@dataclass(frozen=True)
class Transition:
    """Where a branch ends, or where the total energies of two cross. Tuples hold an entry for each branch."""

    kind: str  # "end" or "crossing"
    value: float
    branches: tuple[int, ...]  # indices into `Sweep.branches`
    smallest_Z: tuple[float, ...]


@brief("key", "values", "converged", "transitions")
@dataclass(frozen=True, eq=False)
class Sweep:
    key: str
    values: tuple[float, ...]  # as requested
    ratios: dict[str, float]
    branches: list[Branch] = field(default_factory=list)
    transitions: list[Transition] = field(default_factory=list)

    @cached_property
    def requested(self) -> frozenset[float]:
        return frozenset(self.values)

    @property
    def points(self) -> list[Point]:
        return [point for branch in self.branches for point in branch.points]

    @property
    def converged(self) -> bool:
        return all(point.converged for point in self.points)

    @property
    def warnings(self) -> list[str]:
        """Those of the unstable branches, which all warn of a saddle point, are left out."""
        points = (point for branch in self.branches if branch.scan != "unstable" for point in branch.points)
        return list(dict.fromkeys(warning for point in points for warning in point.summary["warnings"]))
