"""TRIQS DFTTools archives, which bring in VASP, WIEN2k, Elk and Quantum ESPRESSO."""

from ldag.interfaces.dfttools.reader import read_archive

__all__ = ["read_archive"]
