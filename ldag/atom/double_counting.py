"""The interaction energy that DFT already holds, as a function of a shell's charge and spin."""

from dataclasses import dataclass

import numpy as np

from ldag.arrays import Array
from ldag.atom.interactions import Interaction

KINDS = ("fll", "amf", "held", "nominal", "none")


@dataclass(frozen=True, eq=False)
class DoubleCounting:
    """E_dc = constant + slope·q + ½ Σ curvature q², for q = (n, m_x, m_y, m_z) and m = n↑ − n↓."""

    constant: float
    slope: Array
    curvature: Array

    def energy(self, charges: Array) -> float:
        return self.constant + float((self.slope + self.curvature * charges / 2) @ charges)

    def potential(self, charges: Array) -> Array:
        """V_dc = ∂E_dc/∂q."""
        return self.slope + self.curvature * charges

    @property
    def centre(self) -> Array:
        """That of the screened charges, if there are any."""
        return -self.slope[4:] / self.curvature[4:]

    def screened(self, strength: float, centre: Array) -> "DoubleCounting":
        """With further charges q, for which −E_dc gains ½ strength |q − centre|²."""
        return DoubleCounting(
            self.constant - strength * float(centre @ centre) / 2,
            np.append(self.slope, strength * centre),
            np.append(self.curvature, np.full(len(centre), -strength)),
        )


def double_counting(
    kind: str, interaction: Interaction, nominal_electrons: float | None, magnetic_bands: bool
) -> DoubleCounting:
    """The named form. It depends on the spin only if the DFT bands are magnetic.

    fll:     Ū n(n − 1)/2 − J̄ Σ n_σ(n_σ − 1)/2
    amf:     Ū n²/2 − (Ū + (M − 1) J̄)/M Σ n_σ²/2
    held:    (Ū − J̄ (M − 1)/(2M − 1)) n(n − 1)/2
    nominal: fll without spin

    With `nominal_electrons`, the dependence on n is replaced by its tangent there.
    """
    U, J, M = interaction.average_U, interaction.average_J, len(interaction.tensor)
    same_spin, held = (U + (M - 1) * J) / M, U - J * (M - 1) / (2 * M - 1)
    slope, charge, spin = {
        "fll": ((J - U) / 2, U - J / 2, -J / 2),
        "amf": (0.0, U - same_spin / 2, -same_spin / 2),
        "held": (-held / 2, held, 0.0),
        "nominal": ((J - U) / 2, U - J / 2, 0.0),
        "none": (0.0, 0.0, 0.0),
    }[kind]
    constant, spin = 0.0, spin if magnetic_bands else 0.0
    if (n := nominal_electrons) is not None:
        constant, slope, charge = -charge * n**2 / 2, slope + charge * n, 0.0
    return DoubleCounting(constant, np.array([slope, 0, 0, 0]), np.array([charge, spin, spin, spin]))
