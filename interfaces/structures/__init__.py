"""Crystal structures: their sites, local axes, orbitals and paths through the zone."""
