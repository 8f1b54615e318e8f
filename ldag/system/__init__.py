"""From bands and shells to sites: their symmetry, their valences, and the problem that they pose."""
