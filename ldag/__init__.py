"""LDA+Gutzwiller: arrays in, arrays out. `ldag.interfaces` reads files and `ldag.workflows` runs them."""

from ldag.atom.interactions import Interaction, kanamori, slater
from ldag.bands import Bands, Wedge
from ldag.errors import InputError
from ldag.models import Model, bethe, cubic
from ldag.shell import Shell
from ldag.solution import Progress, ShellSolution, Solution, Start
from ldag.solvers.solve import solve

__all__ = [
    "Bands",
    "InputError",
    "Interaction",
    "Model",
    "Progress",
    "Shell",
    "ShellSolution",
    "Solution",
    "Start",
    "Wedge",
    "bethe",
    "cubic",
    "kanamori",
    "slater",
    "solve",
]
