"""From the winning state to what the user sees: Z, energies, γ_k and warnings."""
