"""From a checked input to the arguments of `ldag.solve`: read the bands and build the shells."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np

import ldag
from ldag import Bands, InputError, Interaction, Model, Progress, Shell, Solution, Start, interfaces
from ldag.atom.harmonics import harmonics
from ldag.interfaces.material import Material, Selection
from ldag.shell import USUAL_ORBITALS
from ldag.workflows.input import BandsInput, Input, ShellInput
from ldag.workflows.shares import dealt_out


class Labels(Protocol):
    """What is known about the projector columns. A `Material` is one such."""

    def select(self, atom: str, orbitals: str) -> list[Selection]: ...

    def harmonics(self, columns: Sequence[int]) -> np.ndarray | None: ...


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


@contextmanager
def located(where: str) -> Iterator[None]:
    """Add the place in the input to refusals from code that does not know it."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None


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


def build_shells(
    tables: Sequence[ShellInput], labels: Labels | None, orbital_count: int | None = None, cells: int = 1
) -> tuple[list[Shell], list[Selection]]:
    """One shell for each site that each table matches, and those sites.

    In a supercell of `cells` cells, listed orbitals that all lie in the first cell stand for every cell.
    """
    listed = [column for table in tables if isinstance(table.orbitals, tuple) for column in table.orbitals]
    per_cell = (orbital_count or 0) // cells
    offsets = [cell * per_cell for cell in range(cells)] if max(listed, default=0) < per_cell else [0]
    shells, sites = [], []
    owners: dict[int, int] = {}
    for number, table in enumerate(tables, start=1):
        with located(table.where):
            matched = _matched(table, labels, offsets)
            for site, moment in zip(matched, _moments(table, matched), strict=True):
                for column in site.columns:
                    if orbital_count is not None and column >= orbital_count:
                        raise InputError(
                            f"orbitals lists {column + 1}, but the bands have only {orbital_count}"
                        )
                    if owners.setdefault(column, number) != number:
                        raise InputError(
                            f"orbital {column + 1} is in [[shell]] {owners[column]} too; "
                            "change orbitals so that each is in one shell"
                        )
                sites.append(replace(site, harmonics=_harmonics(table, site, labels)))
                shells.append(_shell(table, sites[-1], moment))
    return shells, sites


def _matched(table: ShellInput, labels: Labels | None, offsets: list[int]) -> list[Selection]:
    if isinstance(table.orbitals, str):
        assert labels is not None and table.atom is not None
        return labels.select(table.atom, table.orbitals)
    copies = [tuple(column + offset for column in table.orbitals) for offset in offsets]
    return [
        Selection(columns, None, "orbitals " + ",".join(str(c + 1) for c in columns)) for columns in copies
    ]


def _moments(table: ShellInput, sites: list[Selection]) -> Sequence[Any]:
    moments = table.moment or (None,)
    if len(moments) == 1:
        return moments * len(sites)
    if len(moments) != len(sites):
        raise InputError(
            f"moment lists {len(moments)} values, one for each site, but the shell has {len(sites)} "
            f"({'; '.join(site.site for site in sites)}). A vector takes double brackets: [[x, y, z]]"
        )
    return moments


def _harmonics(table: ShellInput, site: Selection, labels: Labels | None) -> np.ndarray | None:
    """What the orbitals are: as the input says, else as the files say, else as their number implies."""
    size, needed = len(site.columns), table.interaction == "slater" or table.spin_orbit != 0
    if table.harmonics is not None:
        found = harmonics(table.harmonics)
        if found.shape[1] != size:
            raise InputError(f"harmonics describes {found.shape[1]} orbitals, but the shell has {size}")
        return found
    if site.harmonics is not None:
        return site.harmonics
    try:
        if labels is not None and (labelled := labels.harmonics(site.columns)) is not None:
            return labelled
    except InputError:
        if needed:
            raise
    if not needed:
        return None
    if (name := table.orbitals if isinstance(table.orbitals, str) else USUAL_ORBITALS.get(size)) is None:
        options = (
            'harmonics = "t2g" (in the order xz, yz, xy) or "p" (z, x, y), or list' if size == 3 else "list"
        )
        raise InputError(
            f"{'spin_orbit' if table.spin_orbit else 'a Slater interaction'} needs to know what these {size} "
            f'orbitals are; add {options} their names, as in harmonics = ["dxy", "dyz", "dxz"]'
        )
    return harmonics(name)


def _shell(table: ShellInput, site: Selection, moment: Any) -> Shell:
    return Shell(
        site.columns,
        _interaction(table, site),
        table.double_counting,
        nominal_electrons=table.nominal_electrons,
        moment=moment,
        spin_orbit=table.spin_orbit,
        harmonics=site.harmonics,
        valences=table.valences,
    )


def _interaction(table: ShellInput, site: Selection) -> Interaction:
    size = len(site.columns)
    if table.interaction == "kanamori":
        return ldag.kanamori(size, table.U, table.J, table.U_prime)
    if table.interaction == "slater":
        assert site.harmonics is not None
        return ldag.slater(site.harmonics, table.U, table.J)
    from ldag.interfaces.interaction_file import read_tensor

    assert table.tensor is not None
    with located("tensor"):
        tensor = read_tensor(table.tensor, size) if isinstance(table.tensor, Path) else table.tensor
        if tensor.shape != (size,) * 4:
            raise InputError(f"its shape is {tensor.shape}, but {size} orbitals need {(size,) * 4}")
        return Interaction(np.array(tensor), table.average_U, table.average_J)
