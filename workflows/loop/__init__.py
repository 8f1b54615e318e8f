"""The charge loop, and what is built on it: the ASE calculator and the equation of state."""
