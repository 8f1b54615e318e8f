"""The electrons of a Wannier90 run, from the Fermi energies around it. A doubtful count is left blank."""

from dataclasses import dataclass
from pathlib import Path

from ldag import Bands
from ldag.interfaces.material.filling import USUAL_SMEARING, count_below
from ldag.interfaces.wannier90.fermi_energy import computed_fermi_energies
from ldag.interfaces.wannier90.labels import has_numbered_atoms
from ldag.interfaces.wannier90.seed import Seed

_NEARLY_WHOLE = 0.2  # how far a coarse mesh moves the count at the DFT run's Fermi energy


@dataclass(frozen=True)
class _Count:
    level: float
    path: Path
    found: float
    whole: int | None

    def __str__(self) -> str:
        return f"{self.found:.3f} lie below the Fermi energy of {self.level:g} eV in {self.path.name}"

    def agrees_with(self, other: "_Count") -> bool:
        return self.whole == other.whole and bool(self.whole or abs(self.found - other.found) < _NEARLY_WHOLE)


def count_electrons(seed: Seed, bands: Bands) -> tuple[tuple[float, str] | None, list[str]]:
    """The count with its origin, if the files settle it, and warnings."""
    warnings: list[str] = []
    energies, capacity = bands.eigenvalues[bands.present], count_below(bands, 1e9, 0)

    def counts(stated: list[tuple[float, Path]]) -> list[_Count]:
        inside = []
        for level, path in stated:
            found = count_below(bands, level, USUAL_SMEARING)
            is_whole = abs(found - round(found)) < _NEARLY_WHOLE and 0 < round(found) < round(capacity)
            if energies.min() < level < energies.max():
                inside.append(_Count(level, path, found, round(found) if is_whole else None))
            else:
                warnings.append(f"the Fermi energy of {level:g} eV in {path.name} lies outside the bands")
        return inside

    level, win = seed.win.number("fermi_energy"), seed.win.path
    computed = counts(list(computed_fermi_energies(seed)))
    typed = counts([(level, win)] if win and level is not None else [])
    if computed:
        count, *others = sorted(computed, key=lambda count: count.whole is None)
        warnings += [
            f"{other}; that stale value was not used" for other in typed if not other.agrees_with(count)
        ]
        rivals = [other for other in others if not other.agrees_with(count)]
        if any(other.whole or not count.whole for other in rivals):
            return None, [*warnings, f"the DFT outputs disagree: {'; '.join(map(str, [count, *rivals]))}"]
        warnings += [f"{other}; that value was not used" for other in rivals]
        if not count.whole:
            warnings.append("the count is not a whole number; check that the DFT output is of this run")
        return (float(count.whole or round(count.found, 3)), str(count)), warnings
    if typed:
        doubt = "fermi_energy in .win is often a stale value for plots"
        (count,) = typed
        if count.whole:
            return (float(count.whole), str(count)), [*warnings, f"{doubt}; check the count of electrons"]
        warnings.append(f"{count}, which is no whole number; {doubt}, so it was not used")
    elif has_numbered_atoms(seed.win, seed.cell):
        found = count_below(bands, 0.0, USUAL_SMEARING)
        warnings.append(
            f"{found:.3f} electrons lie below 0 eV, where wien2wannier puts the Fermi level; check that"
        )
    return None, warnings
