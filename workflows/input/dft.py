"""The [dft] table: the DFT code and the settings of the charge loop."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ldag.workflows.input import table as kinds
from ldag.workflows.input.table import Table


@dataclass(frozen=True, eq=False)
class DFTInput:
    """The checked table."""

    engine: str
    structure: Any  # a Path, an ASE or pymatgen object, or None where the caller brings the atoms
    xc: str
    cutoff: float
    kmesh: tuple[int, ...]
    smearing: float
    bands: tuple[int, int] | None  # the first and last band of the window, from 1
    window: tuple[float, float] | None  # eV about the Fermi level


KEYS = tuple(field.name for field in fields(DFTInput))


def read_dft(table: Table, folder: Path) -> DFTInput:
    table.one_of("bands", "window")
    return DFTInput(
        engine=table.get_or("engine", kinds.choice("gpaw"), "gpaw"),
        structure=table.get("structure", lambda v: kinds.path_from(folder)(v) if isinstance(v, str) else v),
        xc=table.get_or("xc", kinds.text, "LDA"),
        cutoff=table.get_or("cutoff", kinds.positive, 500.0),
        kmesh=table.require("kmesh", kinds.list_of(kinds.count, 3), "to three numbers, such as [6, 6, 6]"),
        smearing=table.get_or("smearing", kinds.positive, 0.1),
        bands=table.get("bands", kinds.interval(kinds.count)),
        window=table.get("window", kinds.interval(kinds.number)),
    )
