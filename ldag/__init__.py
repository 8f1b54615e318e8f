"""LDA+Gutzwiller: arrays in, arrays out. `ldag.interfaces` reads files and `ldag.workflows` runs them."""

from ldag.atom.interactions import Interaction, kanamori, slater
from ldag.bands import Bands, Wedge
from ldag.basis import Basis, variational_basis
from ldag.errors import InputError
from ldag.fixed_density import FixedPoint, energy_at_density
from ldag.models import Model, bethe, cubic
from ldag.shell import Shell
from ldag.solution import Energy, Multiplet, OtherPhase, Progress, ShellSolution, Solution, Start
from ldag.solve import solve

__version__ = "0.2.0"

__all__ = [
    "Bands",
    "Basis",
    "Energy",
    "FixedPoint",
    "InputError",
    "Interaction",
    "Model",
    "Multiplet",
    "OtherPhase",
    "Progress",
    "Shell",
    "ShellSolution",
    "Solution",
    "Start",
    "Wedge",
    "bethe",
    "cubic",
    "energy_at_density",
    "kanamori",
    "slater",
    "solve",
    "variational_basis",
]
