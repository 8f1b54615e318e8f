"""Symmetry of a shell: finding its group, and what the group leaves of φ, R and λ."""
