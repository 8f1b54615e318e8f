"""The Fermi energies that the files beside a Wannier90 run state. They are hints to show, never defaults."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from ldag import InputError
from ldag.interfaces.files.text import open_text
from ldag.interfaces.wannier90.seed import Seed

_OUTPUTS = ("OUTCAR*", "vasprun.xml*", "*.out", "*.out.*", "*.pwo", "*scf*", "*.log", "*.txt")
_WORDS = (  # before a number in eV
    r"E-fermi\s*:",  # VASP
    r'<i name="efermi">',
    r"the Fermi energy is",  # Quantum ESPRESSO
    r"highest occupied.*\(ev\):",
    r"Fermi level:",  # GPAW
)
_STATEMENT = re.compile(rf"(?:{'|'.join(_WORDS)})\s*(-?[0-9]{{1,6}}\.[0-9]+)")


def computed_fermi_energies(seed: Seed) -> Iterator[tuple[float, Path]]:
    """The last one in each DFT output of the run's folder, in eV, with its file."""
    folder = Path(seed.name).parent
    for path in dict.fromkeys(
        path for pattern in _OUTPUTS for path in sorted(folder.glob(pattern)) if path.is_file()
    ):
        found = []
        try:
            with open_text(path) as file:
                while lines := file.take():
                    found += _STATEMENT.findall("\n".join(lines))
        except InputError:
            continue  # not text, so not a DFT code's output
        if found:
            yield float(found[-1]), path
