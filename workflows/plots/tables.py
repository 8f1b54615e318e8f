"""What the plots show, as CSV. docs/plots.md lists the columns."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldag.workflows.plots.bands import BandStructure
from ldag.workflows.plots.dos import DensityOfStates
from ldag.workflows.results.result import Result
from ldag.workflows.stored.outputs import write_table


def write_bands(path: Path, bands: BandStructure) -> None:
    columns: dict[str, Any] = {"distance": bands.distances}
    if bands.path:
        columns |= dict(zip(("k1", "k2", "k3"), bands.path.kpoints.T, strict=True))
        columns["label"] = bands.path.labels
    for name, values in (("energy", bands.energies), ("weight", bands.weights), ("dft", bands.dft_energies)):
        columns |= _by_spin([f"{name}{band + 1}" for band in range(values.shape[-1])], values)
    _write(path, list(columns), zip(*columns.values(), strict=True))


def write_dos(path: Path, dos: DensityOfStates) -> None:
    columns = {"energy": dos.energies, "total": dos.total, "quasiparticles": dos.quasiparticles}
    names = [f"{number}_{name}".replace(" ", "_") for number, name in enumerate(dos.names, start=1)]
    names = [f"orbital{name}".partition("_orbital_")[0] for name in names]
    columns |= _by_spin(names, dos.orbitals) | {"dft_total": dos.dft_total}
    columns |= _by_spin([f"dft_{name}" for name in names], dos.dft_orbitals)
    _write(path, list(columns), zip(*columns.values(), strict=True))


def write_valences(path: Path, result: Result) -> None:
    rows = [
        (number, site.site, electrons, weight)
        for number, (site, shell) in enumerate(
            zip(result.sites, result.solution.shells, strict=True), start=1
        )
        for electrons, weight in enumerate(shell.valences.tolist())
    ]
    _write(path, ["shell", "site", "electrons", "weight"], rows)


def write_multiplets(path: Path, result: Result) -> None:
    names = ["electrons", "term", "energy", "degeneracy", "spin_squared", "weight"]
    rows = [
        (number, site.site, *(getattr(level, name) for name in names))
        for number, (site, shell) in enumerate(
            zip(result.sites, result.solution.shells, strict=True), start=1
        )
        for level in shell.multiplets
    ]
    _write(path, ["shell", "site", *names], rows)


def _by_spin(names: Sequence[str], values: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of values[spin, row, name]."""
    endings = ("_up", "_down") if len(values) == 2 else ("",)
    return {
        name + ending: column
        for ending, channel in zip(endings, values, strict=True)
        for name, column in zip(names, channel.T, strict=True)
    }


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_table(path, header, ([f"{x:z.8g}" if isinstance(x, float) else x for x in row] for row in rows))
