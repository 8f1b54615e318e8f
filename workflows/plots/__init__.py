"""What people look at: the bands, the density of states and the multiplets of a result."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldag import InputError
from ldag.arrays import finite_array, finite_number
from ldag.interfaces.files import PathLike, check_writable
from ldag.spectra import LEAST_WEIGHT
from ldag.workflows.plots import tables
from ldag.workflows.plots.bands import BandStructure, NoBandsError, bands_of, wannier_notes
from ldag.workflows.plots.dos import DensityOfStates, dos_of
from ldag.workflows.plots.source import Source
from ldag.workflows.results.result import Result
from ldag.workflows.stored.outputs import save_figure

FORMATS = ("png", "pdf", "svg")


def band_structure(result: Result | PathLike, path: str | None = None) -> BandStructure:
    """The bands of a result or its file, on the standard path or on one such as "GXMG,MR"."""
    return bands_of(Source.of(result), path)


def density_of_states(
    result: Result | PathLike, window: Sequence[float] | None = None, broadening: float | None = None
) -> DensityOfStates:
    """`window` is (low, high) from the Fermi level, and `broadening` a Gaussian's standard deviation."""
    source = Source.of(result)
    return dos_of(source, _window(source, window), _broadening(broadening))


def write_plots(
    result: Result,
    prefix: Path,
    format: str,
    path: str | None,
    window: Sequence[float] | None,
    broadening: float | None,
) -> tuple[list[Path], list[str]]:
    """Draw whatever the result allows. Return the files, and a sentence on each thing that is left out."""
    from ldag.workflows.plots import figures

    source, files = Source.of(result), []
    limits, broadening = _window(source, window), _broadening(broadening)
    unit = "" if source.model else "eV"

    def named(ending: str) -> Path:
        files.append(prefix.with_name(f"{prefix.name}.{ending}"))
        return files[-1]

    def save(name: str, figure: Any) -> None:
        if not result.converged:
            figure.suptitle("NOT CONVERGED", color="C3")
        save_figure(named(f"{name}.{format}"), figure, dpi=140)

    check_writable(prefix.with_name(f"{prefix.name}.dos.csv"))
    notes = [*wannier_notes(source), *_mott_notes(result)]
    try:
        bands = bands_of(source, path)
    except NoBandsError as error:
        notes.append(str(error))
    else:
        notes += bands.notes
        save("bands", figures.bands_figure(bands, limits, unit))
        tables.write_bands(named("bands.csv"), bands)

    dos = dos_of(source, limits, broadening)
    if not (source.model or source.hopping):
        notes.append(
            "The density of states rests on the solver's own k-points, and is only as sharp as they allow."
        )
    save("dos", figures.dos_figure(dos, result, unit))
    tables.write_dos(named("dos.csv"), dos)

    shells = [
        (f"shell {number} ({site.site}): {shell.phase}", shell)
        for number, (site, shell) in enumerate(
            zip(result.sites, result.solution.shells, strict=True), start=1
        )
        if shell.equivalent_to is None
    ]
    if len(shells) > figures.MOST_SHELLS:
        notes.append(
            f"Multiplets are drawn for {figures.MOST_SHELLS} of the {len(shells)} inequivalent shells; "
            "the tables hold them all."
        )
    save("multiplets", figures.multiplets_figure(shells[: figures.MOST_SHELLS]))
    tables.write_multiplets(named("multiplets.csv"), result)
    tables.write_valences(named("valences.csv"), result)
    return files, notes


def _mott_notes(result: Result) -> list[str]:
    smallest = (np.linalg.svd(shell.R, compute_uv=False).min() for shell in result.solution.shells)
    numbers = [str(number) for number, R in enumerate(smallest, start=1) if R**2 < LEAST_WEIGHT]
    if not numbers:
        return []
    return [
        f"The orbitals with Z = 0 in shell {', '.join(numbers)} are not drawn, since all their weight is in "
        "Hubbard bands, which the Gutzwiller approximation lacks."
    ]


def _window(source: Source, window: Sequence[float] | None) -> tuple[float, float]:
    solution = source.result.solution
    matrices = (matrix for shell in solution.shells for matrix in (shell.R, shell.levels, shell.valences))
    if solution.chemical_potential is None or not all(np.isfinite(matrix).all() for matrix in matrices):
        raise InputError("the result holds no finite solution to draw; its run did not converge")
    if window is None:
        return source.window
    limits = finite_array("window", window, real=True)
    if limits.shape != (2,) or limits[1] - limits[0] < 1e-9:
        raise InputError("window must be a lower and then a higher energy, from the Fermi level")
    return float(limits[0]), float(limits[1])


def _broadening(broadening: float | None) -> float | None:
    if broadening is not None and finite_number("broadening", broadening) <= 0:
        raise InputError("broadening must be positive")
    return broadening
