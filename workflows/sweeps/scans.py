"""The passes of a sweep: the lowest solution at each value, or the hysteresis loop and its inside."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from ldag import Start
from ldag.workflows.sweeps.points import Branch, Point, Sweep, Transition
from ldag.workflows.sweeps.tracer import BranchLost, Tracer, same

# Two branches whose ends are closer than this many smallest steps meet there.
_SAME_PLACE = 20
_LANDING = 0.05  # how far behind an end the next branch starts, as a share of the way to the next value


@dataclass(frozen=True, eq=False)
class Scanner:
    """Adds branches and transitions to `sweep`, and calls `added` with the branch of each new point."""

    sweep: Sweep
    lowest: Callable[[float, Start | None], Point]
    tracer: Tracer
    added: Callable[[Branch], None]
    # Every step of each branch, of which the sweep keeps those that show something.
    _walked: dict[Branch, list[Point]] = field(default_factory=dict)

    def ground_states(self, values: Sequence[float]) -> None:
        branch, start = self._new_branch("lowest"), None
        for value in values:
            point = self._settled(value, start)
            self._add(branch, [point])
            start = point.start if point.converged else start

    def hysteresis(self) -> None:
        """There and back, leaving a branch only where it ends."""
        values = self.sweep.values
        last = self._scan("forward", values, self._settled(values[0], None))
        self._scan("backward", values[::-1], last)
        scans = (
            [branch for branch in self._walked if branch.scan == scan] for scan in ("forward", "backward")
        )
        for one, other in product(*scans):
            self._cross(one, other)

    def unstable_branches(self) -> None:
        """Go round each fold at which a branch of the hysteresis loop ended."""
        for end in [transition for transition in self.sweep.transitions if transition.kind == "end"]:
            known = self._walked[self.sweep.branches[end.branches[0]]]
            if self._reached_by_unstable(end) or (beyond := self.tracer.turn(known)) is None:
                continue
            ahead = [
                value
                for value in self.sweep.values
                if (value - beyond.value) * (beyond.value - end.value) > 0
            ]
            branch = self._new_branch("unstable")
            self._walk(branch, [*known, beyond], sorted(ahead, key=lambda value: abs(value - end.value)))

    def _scan(self, scan: str, values: Sequence[float], first: Point) -> Point:
        """Pass through `values`, of which `first` is the first. Return the point at the last."""
        while True:
            last = self._walk(self._new_branch(scan), [first], values[1:])
            values = [value for value in values if (value - last.value) * (values[-1] - values[0]) > 0]
            if not values:
                return last
            # Land right behind the end, since the branch there may itself end before the next value.
            if last is not first:
                end = self.sweep.transitions[-1].value
                if (values[0] - end) * np.sign(values[0] - last.value) > self._same_place / _LANDING:
                    values.insert(0, end + _LANDING * (values[0] - end))
            first = self._settled(values[0], last.start if last.converged else None)

    def _walk(self, branch: Branch, known: list[Point], targets: Sequence[float]) -> Point:
        self._add(branch, known[-1:])
        if not known[-1].converged or (branch.scan != "unstable" and not known[-1].stable):
            return known[-1]
        between: list[Point] = []
        for point in self.tracer.walk(known, targets):
            known.append(point)
            between.append(point)
            if point.value in self.sweep.requested or branch.scan == "unstable":
                self._add(branch, between[-1:])
                between = []
        self._add(branch, between)  # The steps towards an end, where the curve bends most.
        self._walked[branch] = known
        if targets and known[-1].value != targets[-1]:
            value, Z = self.tracer.end(known)
            self.sweep.transitions.append(
                Transition("end", value, (self.sweep.branches.index(branch),), (Z,))
            )
        return known[-1]

    def _cross(self, *branches: Branch) -> None:
        """Find where two branches exchange the lower total energy, if they do."""
        walked = [self._walked[branch] for branch in branches]
        low = max(min(point.value for point in known) for known in walked)
        high = min(max(point.value for point in known) for known in walked)
        if high - low < self._same_place:
            return
        found: list[Point] = []

        def difference(value: float) -> float:
            found[:] = [self.tracer.at(known, value) for known in walked]
            return found[0].energy - found[1].energy

        from scipy.optimize import brentq

        try:
            at_low = difference(low)
            if same(*found) or at_low * difference(high) >= 0 or same(*found):
                return
            value = brentq(difference, low, high, xtol=self.tracer.resolution)
        except BranchLost:
            return
        indices = tuple(self.sweep.branches.index(branch) for branch in branches)
        self.sweep.transitions.append(
            Transition("crossing", value, indices, tuple(p.smallest_Z for p in found))
        )

    def _settled(self, value: float, start: Start | None) -> Point:
        point = self.lowest(value, start)
        if start and not (point.converged and point.stable):
            afresh = self.lowest(value, None)
            return afresh if afresh.converged else point
        return point

    def _reached_by_unstable(self, end: Transition) -> bool:
        return any(
            self.sweep.branches[other.branches[0]].scan == "unstable"
            and abs(other.value - end.value) < self._same_place
            for other in self.sweep.transitions
        )

    @property
    def _same_place(self) -> float:
        return _SAME_PLACE * self.tracer.resolution

    def _new_branch(self, scan: str) -> Branch:
        self.sweep.branches.append(Branch(scan))
        return self.sweep.branches[-1]

    def _add(self, branch: Branch, points: Sequence[Point]) -> None:
        for point in points:
            branch.points.append(point)
            self.added(branch)
