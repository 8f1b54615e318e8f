"""Solving the points of a sweep on several MPI ranks at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from ldag import Start
from ldag.workflows.sweeps.points import Point


@dataclass(eq=False)
class Spread:
    """Stands in for `solve`, which every rank calls for each value in turn.

    A value that is not yet solved opens a round: each rank takes one of the next values, from the same start.
    """

    solve: Callable[[float, Start | None], Point]
    values: Sequence[float]
    comm: Any
    _ahead: dict[float, Point] = field(default_factory=dict)
    _last: float | None = None

    def __call__(self, value: float, start: Start | None) -> Point:
        if value not in self._ahead:
            first = self.values.index(value)
            # A second try at the last value is not a new round.
            batch = self.values[first : first + (1 if value == self._last else self.comm.size)]
            own = self.solve(batch[self.comm.rank], start) if self.comm.rank < len(batch) else None
            self._ahead.update(zip(batch, self.comm.allgather(own), strict=False))
        self._last = value
        return self._ahead.pop(value)
