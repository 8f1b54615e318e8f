"""The lattice step: quasiparticle bands for given R and λ."""
