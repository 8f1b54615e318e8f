"""Wannier90 runs, on their own DFT mesh or interpolated."""

from ldag.interfaces.wannier90.reader import read_wannier90

__all__ = ["read_wannier90"]
