"""The Fermi energies that the files beside a Wannier90 run state. They are hints to show, never defaults."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from ldag import InputError
from ldag.interfaces.files.text import open_text
from ldag.interfaces.wannier90.seed import Seed

_OUTPUTS = ("OUTCAR*", "*.out", "*.out.*", "*.pwo")  # of VASP and of Quantum ESPRESSO
_STATEMENT = re.compile(r"(?:E-fermi\s*:|the Fermi energy is|highest occupied.*\(ev\):)\s*(-?[0-9]+\.[0-9]+)")


def stated_fermi_energies(seed: Seed) -> Iterator[tuple[float, Path]]:
    """Each energy in eV with its file: that of `.win`, then the last one in each DFT output of the folder."""
    if seed.win.path and (level := seed.win.number("fermi_energy")) is not None:
        yield level, seed.win.path
    for pattern in _OUTPUTS:
        for path in sorted(Path(seed.name).parent.glob(pattern)):
            found = []
            try:
                with open_text(path) as file:
                    while lines := file.take():
                        found += _STATEMENT.findall("\n".join(lines))
            except InputError:
                continue  # not text, so not a DFT code's output
            if found:
                yield float(found[-1]), path
