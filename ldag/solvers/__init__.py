"""The solvers that join the lattice step and the local step."""
