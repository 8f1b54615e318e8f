"""Progress lines and the summary table, as text."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ldag import Progress
from ldag.workflows.results.result import Result

Log = Callable[[str], None]

_NEGLIGIBLE_MOMENT = 5e-7


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def progress_line(step: Progress) -> str:
    return (
        f"{step.stage:>14} {step.iteration:3d}   residual {step.residual:8.2e}   "
        f"free energy {step.free_energy:.8f}   smallest Z {step.smallest_Z:.6f}"
    )


def summary(result: Result) -> str:
    """The numbers that a person looks at first."""
    numbers = result.to_dict()
    in_eV = not (result.input.bands and result.input.bands.model)  # A model has its own unit.
    unit = "eV" if in_eV else ""
    verdict = "Converged in" if result.converged else "NOT CONVERGED after"
    residual = "unknown" if numbers["residual"] is None else f"{numbers['residual']:.1e}"
    lines = [f"{verdict} {numbers['iterations']} iterations (residual {residual})", ""]
    for name, value in numbers["energy"].items():
        lines.append(_quantity(f"{name.replace('_', ' ')} energy", value, unit))
    lines.append(_quantity("chemical potential", numbers["chemical_potential"], unit))
    lines.append(_quantity("density of states at mu", numbers["density_of_states"], unit and f"/{unit}"))
    if in_eV:
        lines.append(_quantity("specific heat / T", numbers["specific_heat_coefficient"], "mJ/(mol K^2)"))
    lines += _moment("spin moment", numbers["moment"])
    for number, shell in enumerate(numbers["shells"], start=1):
        lines += ["", *_shell(number, shell, _orbital_names(result, shell["orbitals"]))]
    for other in numbers["other_phases"]:
        energy = f"{_fixed(other['total_energy'], 0)} {unit}".strip()
        lines += ["", f"Coexists with: {', '.join(dict.fromkeys(other['phases']))}, total energy {energy}"]
    if export := numbers.get("export"):
        lines += ["", f"Exported to {', '.join(export['files'])}"]
        lines.append(_quantity("energy correction", export["energy_correction"], "eV"))
    return "\n".join(lines)


def _shell(number: int, shell: dict[str, Any], names: list[str]) -> Iterator[str]:
    title = f"Shell {number} ({shell['site']}): {shell['phase']}"
    yield title + (f", equivalent to shell {shell['equivalent_to']}" if shell["equivalent_to"] else "")
    yield _quantity("electrons", shell["electrons"])
    yield _quantity("<S^2>", shell["spin_squared"])
    yield from _moment("spin moment", shell["moment"])
    yield from _moment("orbital moment", shell["orbital_moment"])
    yield f"  {'variational dimension':24}{shell['variational_dimension']:14d}"
    if (shell["symmetry_averaged"] or 0) >= 5e-7:
        yield _quantity("asymmetry averaged away", shell["symmetry_averaged"])
    Z, occupations, masses = (by_orbital(shell, key) for key in ("Z", "occupations", "mass_enhancement"))
    masses = np.where(np.isnan(masses), np.inf, masses)
    spins = [""] if Z.shape[1] == 1 else [" up", " down"]
    titles = (f"{name}{spin}" for name in ("Z", "n", "m*/m") for spin in spins)
    yield f"  {'orbital':14}" + "".join(f"{title:>12}" for title in titles)
    for name, row, mass in zip(names, np.hstack([Z, occupations]), masses, strict=True):
        yield f"  {name:14}" + "".join([*(_fixed(value, 12) for value in row), *(f"{m:12.3f}" for m in mass)])


def by_orbital(shell: dict[str, Any], key: str) -> np.ndarray:
    """A shell's Z or occupations as [orbital, spin], with one spin if it has one channel and no spinors."""
    values, size = np.array(shell[key], float), len(shell["orbitals"])
    return values.T if values.shape[1] == size else values.reshape(size, 2)


def _orbital_names(result: Result, orbitals: Sequence[int]) -> list[str]:
    labels = result.material.orbitals if result.material else None
    return [f"{number} {labels[number - 1].name}" if labels else str(number) for number in orbitals]


def _quantity(name: str, value: float | None, unit: str = "") -> str:
    return f"  {name:24}{_fixed(value, 14)} {unit}".rstrip()


def _moment(name: str, vector: list[float] | None) -> list[str]:
    if vector is None or not np.abs(np.array(vector, float)).max() > _NEGLIGIBLE_MOMENT:
        return []
    if max(abs(vector[0]), abs(vector[1])) < _NEGLIGIBLE_MOMENT:
        return [_quantity(name, vector[2], "muB along z")]
    components = ", ".join(_fixed(value, 0) for value in vector)
    return [_quantity(name, float(np.linalg.norm(vector)), f"muB: ({components})")]


def _fixed(value: float | None, width: int) -> str:
    return f"{np.nan if value is None else value:z.6f}".rjust(width)
