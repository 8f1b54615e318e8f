"""From a checked input to the arguments of `ldag.solve`: read the bands and build the shells."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import ldag
from ldag import Bands, Model, Progress, Shell, Solution, Start, interfaces
from ldag.arrays import Array
from ldag.atom.spin import Spin
from ldag.interfaces.files.refusals import located
from ldag.interfaces.material import Material, Selection
from ldag.interfaces.material.filling import USUAL_SMEARING, filled_to
from ldag.interfaces.material.interpolation import subspace_of
from ldag.interfaces.wannier90.seed import find_seed
from ldag.shell import vector
from ldag.system.build import spin_type
from ldag.workflows.input import BandsInput, Input
from ldag.workflows.parallel.shares import dealt_out
from ldag.workflows.shells import build_shells

_STAND_IN, _COUNTING_MESH = (7, 7, 7), (13, 13, 13)


@dataclass(frozen=True, eq=False)
class Problem:
    """A one-shot problem, ready to solve."""

    input: Input
    material: Material | None  # None for a model with an exact density of states
    bands: Bands | Model
    shells: list[Shell]
    sites: list[Selection]
    kmesh: tuple[int, ...] | None = None  # where the bands are interpolated

    @property
    def field(self) -> Array:
        return vector("field", self.input.solver.get("field", 0.0))

    @property
    def spin(self) -> Spin:
        return spin_type(self.bands, self.shells, self.field)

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
        material, bands, kmesh = like.material, like.bands, like.kmesh
    else:
        with located(f"{input.name}: [bands]"):
            table = _with_mesh(input, input.bands, comm)
            found, kmesh = (_model if table.model else _read)(input, table, comm), table.kmesh
        material = None if isinstance(found, Model) else found
        bands = found if isinstance(found, Model) else found.bands
    shells, sites = build_shells(input.shells, material, bands.orbital_count, input.bands.cells)
    return Problem(input, material, bands, shells, sites, kmesh)


def _with_mesh(input: Input, table: BandsInput, comm: Any) -> BandsInput:
    """Where ldag is to converge the mesh and the files have none, the table with a stand-in."""
    if not table.leaves_mesh_open:
        return table
    if table.window or all(find_seed(name).has_mesh for name in table.wannier90 or ()):
        if table.supercell is None:
            return table
        # Without kmesh, electrons counts all the bands of the DFT run, and a supercell has only Wannier's.
        bands = _read(input, replace(table, supercell=None), comm).bands
        table = replace(table, electrons=subspace_of(bands, USUAL_SMEARING).electrons, fermi_energy=None)
    return replace(table, kmesh=_STAND_IN if table.fermi_energy is None else _COUNTING_MESH)


def _read(input: Input, table: BandsInput, comm: Any) -> Material:
    if table.fermi_energy is None or table.smearing:
        return _files(input, table, comm)
    return filled_to(_files(input, replace(table, smearing=USUAL_SMEARING), comm), table.fermi_energy)


def _files(input: Input, table: BandsInput, comm: Any) -> Material:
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
