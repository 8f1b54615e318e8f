"""From a checked input to the arguments of `ldag.solve`: read the bands and build the shells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import ldag
from ldag import Bands, Model, Progress, Shell, Solution, Start, interfaces
from ldag.interfaces.files.refusals import located
from ldag.interfaces.material import Material, Selection
from ldag.workflows.input import BandsInput, Input
from ldag.workflows.parallel.shares import dealt_out
from ldag.workflows.shells import build_shells


@dataclass(frozen=True, eq=False)
class Problem:
    """A one-shot problem, ready to solve."""

    input: Input
    material: Material | None  # None for a model with an exact density of states
    bands: Bands | Model
    shells: list[Shell]
    sites: list[Selection]

    def solve(
        self,
        start: Solution | Start | None = None,
        progress: Callable[[Progress], None] | None = None,
        **options: Any,
    ) -> Solution:
        """`options` are keywords of `ldag.solve` that replace those of the input."""
        with located(self.input.name):
            return ldag.solve(
                self.bands,
                self.shells,
                smearing=self.input.smearing,
                start=start,
                progress=progress,
                **self.input.solver | options,
            )


def build_problem(input: Input, like: Problem | None = None, comm: Any = None) -> Problem:
    """Read the bands, or take those of `like` if its [bands] table is the same, and build the shells.

    With an MPI `comm`, each rank gets its share of the k-points.
    """
    assert input.bands is not None
    if like and like.input.tables["bands"] == input.tables["bands"]:
        material, bands = like.material, like.bands
    else:
        with located(f"{input.name}: [bands]"):
            found = (_model if input.bands.model else _read)(input, input.bands, comm)
        material = None if isinstance(found, Model) else found
        bands = found if isinstance(found, Model) else found.bands
    shells, sites = build_shells(input.shells, material, bands.orbital_count, input.bands.cells)
    return Problem(input, material, bands, shells, sites)


def _read(input: Input, table: BandsInput, comm: Any) -> Material:
    options: dict[str, Any] = {
        "electrons": table.electrons,
        "fermi_energy": table.fermi_energy,
        "smearing": table.smearing,
        "spinor_order": table.spinor_order,
        "memory_limit": input.solver.get("memory_limit"),
    }
    if table.wannier90 is None:
        assert table.hdf5 is not None
        return dealt_out(comm, partial(interfaces.read_hdf5, table.hdf5, **options))
    supercell = None if table.supercell is None else table.supercell.tolist()
    seedname = table.wannier90[0] if len(table.wannier90) == 1 else table.wannier90
    return interfaces.read_wannier90(
        seedname, kmesh=table.kmesh, supercell=supercell, window=table.window, comm=comm, **options
    )


def _model(input: Input, table: BandsInput, comm: Any) -> Model | Material:
    assert table.electrons is not None and table.levels is not None
    if table.model == "bethe":
        return ldag.bethe(table.levels, table.electrons, table.half_bandwidth)
    bands = ldag.cubic(
        table.levels,
        table.electrons,
        table.half_bandwidth,
        table.kmesh,
        supercell=table.supercell,
        comm=comm,
        memory_limit=input.solver.get("memory_limit"),
    )
    return bands if isinstance(bands, Model) else Material(bands, source="the model")
