"""The [bands] table: a Wannier90 run, an HDF5 file or a model."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from ldag.interfaces.material.spinors import ORDERS
from ldag.workflows.input import kinds
from ldag.workflows.input.kinds import Unexpected
from ldag.workflows.input.table import Table


@dataclass(frozen=True, eq=False)
class BandsInput:
    """The checked table. Exactly one of `wannier90`, `hdf5` and `model` is set."""

    wannier90: tuple[Path, ...] | None  # one seedname, or (up, down)
    hdf5: Path | None
    model: str | None
    smearing: float
    electrons: float | None
    fermi_energy: float | None
    kmesh: tuple[int, ...] | None
    supercell: np.ndarray | None  # [new lattice vector, old lattice vector]
    spinor_order: str | None
    window: tuple[float, float] | None
    half_bandwidth: float | tuple[float, ...]
    levels: np.ndarray | None  # [orbital, orbital]

    @property
    def cells(self) -> int:
        """How many cells the supercell holds."""
        return 1 if self.supercell is None else _volume(self.supercell)

    @property
    def leaves_mesh_open(self) -> bool:
        """Whether ldag is to converge the mesh."""
        return self.wannier90 is not None and self.kmesh is None and not self.smearing


KEYS = tuple(field.name for field in fields(BandsInput))

_UNUSED = {
    "wannier90": ("half_bandwidth", "levels"),
    "hdf5": ("half_bandwidth", "levels", "kmesh", "supercell", "window"),
    "model": ("fermi_energy", "spinor_order", "window"),
}


def read_bands(table: Table, folder: Path) -> BandsInput:
    source = table.one_of("wannier90", "hdf5", "model")
    table.forbid(_UNUSED[source], f"does not go with {source}; remove it")
    model = table.get("model", kinds.choice("bethe", "cubic"))
    if model == "bethe":
        table.forbid(("kmesh", "supercell"), 'needs model = "cubic": the Bethe lattice has no k-points')
    smearing = table.get_or("smearing", kinds.not_negative, 0.0)
    if "kmesh" not in table and (model or smearing):
        table.forbid(("supercell",), "needs kmesh, the mesh of the supercell")
    if model:
        table.require("electrons", kinds.number, "to the number per site")
        if "supercell" in table:
            table.require("levels", _levels, "to one number for each orbital of one site, such as [0.0]")
    elif source == "wannier90" or "electrons" in table:
        table.one_of("electrons", "fermi_energy")

    path = kinds.path_from(folder)
    return BandsInput(
        wannier90=table.get(
            "wannier90", lambda v: kinds.list_of(path, 2)(v) if kinds.depth(v) else (path(v),)
        ),
        hdf5=table.get("hdf5", path),
        model=model,
        smearing=smearing,
        electrons=table.get("electrons", kinds.not_negative),
        fermi_energy=table.get("fermi_energy", kinds.number),
        kmesh=table.get("kmesh", kinds.list_of(kinds.count, 3)),
        supercell=table.get("supercell", _supercell),
        spinor_order=table.get("spinor_order", kinds.choice(*ORDERS)),
        window=table.get("window", kinds.interval(kinds.number)),
        half_bandwidth=table.get("half_bandwidth", _half_bandwidth) or 1.0,
        levels=table.get("levels", _levels),
    )


def _half_bandwidth(value: Any) -> float | tuple[float, ...]:
    return kinds.list_of(kinds.positive)(value) if kinds.depth(value) else kinds.positive(value)


def _levels(value: Any) -> np.ndarray:
    if kinds.depth(value) < 2:
        return np.diag(kinds.list_of(kinds.number)(value))
    levels = kinds.matrix(value)
    if not np.allclose(levels, levels.conj().T, rtol=0, atol=1e-10):
        raise Unexpected("Hermitian: equal to its conjugate transpose")
    return levels


def _supercell(value: Any) -> np.ndarray:
    if kinds.depth(value) < 2:
        return np.diag(kinds.list_of(kinds.count, 3)(value))
    vectors = np.array(kinds.list_of(kinds.list_of(kinds.integer, 3), 3)(value))
    if not _volume(vectors):
        raise Unexpected("three independent lattice vectors")
    return vectors


def _volume(vectors: np.ndarray) -> int:
    return round(abs(np.linalg.det(vectors)))
