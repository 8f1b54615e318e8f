"""What a run returns: the solution together with the input and the bands that it belongs to."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from ldag import Solution
from ldag.display import brief, printable
from ldag.interfaces.material import Material, Selection
from ldag.solution import BandEdges
from ldag.workflows.input import Input
from ldag.workflows.shells import assumptions


@brief("input.name", "converged", "total_energy", "gap", "solution.shells")
@dataclass(frozen=True, eq=False)
class Result:
    """A finished run, fresh or read back from its file."""

    input: Input
    solution: Solution
    material: Material | None  # None for a model with an exact density of states
    sites: Sequence[Selection]  # each shell's label, projector columns and harmonics
    extra: Mapping[str, Any] = field(default_factory=dict)  # what a workflow adds to `to_dict`, or replaces

    @property
    def converged(self) -> bool:
        return bool(self.extra.get("converged", self.solution.converged))

    @property
    def total_energy(self) -> float:
        """After a charge loop, that of the whole crystal. The solution's own counts only the window."""
        total = self.extra.get("energy", {}).get("total", self.solution.energy.total)
        return math.nan if total is None else float(total)

    @property
    def gap(self) -> float | None:
        """The solution's, less what bands between its k-points or outside a loop's window take from it."""
        return self.extra.get("gap") if "gap" in self.extra or not self._band_edges else self._band_edges.gap

    @cached_property
    def _band_edges(self) -> BandEdges | None:
        edges = self.solution.band_edges
        if edges is None or "gap" in self.extra or not (self.solution.converged and edges.low < edges.high):
            return edges
        from ldag.workflows.results.gap import band_edges

        return band_edges(self, edges)

    @property
    def warnings(self) -> list[str]:
        notes = [
            *(self.material.notes if self.material else ()),
            *assumptions(self.input.shells, self.material),
        ]
        if (
            self.gap == 0
            and "gap" not in self.extra
            and (edges := self._band_edges)
            and edges.low < edges.high
        ):
            notes.append(
                f"the k-points are too few to tell a gap of up to {edges.high - edges.low:.2g} from the "
                "spacing of their levels, so none is reported; use more of them"
            )
        return list(dict.fromkeys([*notes, *self.solution.warnings, *self.extra.get("warnings", ())]))

    @property
    def density_matrix(self) -> np.ndarray | None:
        """γ_k[spin, k, band, band], in the basis of the files that the bands came from."""
        found = self.solution.density_matrix
        return None if found is None or self.material is None else self.material.in_file_basis(found)

    def to_dict(self) -> dict[str, Any]:
        """What `ldag run --json` prints."""
        summary = self.solution.to_dict()
        labels = self.material.orbitals if self.material else None
        for number, (site, shell) in enumerate(zip(self.sites, self.solution.shells, strict=True)):
            numbers = {"site": site.site, "orbitals": [column + 1 for column in site.columns]}
            summary["shells"][number] = numbers | summary["shells"][number]
            if labels or shell.harmonics is None:
                names = [labels[column].name if labels else str(column + 1) for column in site.columns]
                summary["shells"][number]["irreps"] = [asdict(irrep) for irrep in shell.irreps(names)]
        summary["gap"] = self.gap
        if "other_phases" not in self.extra:  # On the same bands, the rest of a crystal adds the same energy.
            for other in summary["other_phases"]:
                other["total_energy"] += self.total_energy - self.solution.energy.total
        summary = _merged(summary, self.extra)
        return _fit_for_json(summary | {"warnings": self.warnings})

    def _repr_html_(self) -> str:
        from ldag.workflows.results.report import summary

        lines = [summary(self), *(f"\nWarning: {printable(warning)}" for warning in self.warnings)]
        return '<pre style="white-space:pre-wrap">' + escape("\n".join(lines)) + "</pre>"


def _merged(old: Any, new: Any) -> Any:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return list(map(_merged, old, new))
    return new


def _fit_for_json(value: Any) -> Any:
    """Plain Python values. JSON has no NaN or infinity, which a failed solve may hold: they become null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _fit_for_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_fit_for_json(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
