"""Build GPAW with nothing but a C++ compiler: GPAW_CONFIG=$PWD/gpaw-config.py pip install ".[gpaw]"."""

mpi = False  # The same build runs in parallel through mpi4py.
noblas = True
nolibxc = True
libraries = []
