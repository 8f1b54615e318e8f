"""The free energy as a function of φ, its derivatives, and Newton's method in a trust region."""
