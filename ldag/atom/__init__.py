"""The isolated shell: orbitals, Fock space, interactions and double counting."""
