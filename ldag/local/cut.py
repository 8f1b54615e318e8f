"""What φ of a large shell keeps of the atom: a window of valences, and some of the multiplets in each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Cut:
    numbers: range
    coupling: bytes  # λ L·S on the working spin-orbitals. With H_int it defines the multiplets
    # For each valence, whether it keeps each multiplet, from the lowest. None keeps them all.
    multiplets: tuple[tuple[bool, ...], ...] | None = None


Window = range | Cut


def lacks_multiplets(window: Window) -> bool:
    return isinstance(window, Cut) and window.multiplets is not None
