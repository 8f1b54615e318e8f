"""The local step: the operator F on the amplitudes of φ."""
