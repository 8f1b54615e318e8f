"""A charge loop through files, as a DFT code that runs as its own program would drive it.

Run it with `python loop.py`. GPAW stands in for that code: only bands.h5 and result.h5 pass between it and
`ldag run`. `ldag run dft.toml` runs the same loop in memory, and ends at the same energy.
"""

import json
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import h5py

from ldag.interfaces import write_bands
from ldag.workflows import gpaw_engine

FOLDER = Path(__file__).parent
LDAG = shutil.which("ldag", path=sysconfig.get_path("scripts")) or "ldag"
DENSITY_TOLERANCE = 1e-5

dft = gpaw_engine(FOLDER / "dft.toml")
restart: list[str] = []
for step in range(1, 101):
    # 1. The DFT code writes its bands and projectors.
    dft.bands()
    write_bands(FOLDER / "bands.h5", dft.material)

    # 2. ldag takes one step, from its last solution. It exits with 0 only if that step converged.
    command = [LDAG, "run", "step.toml", "--json", *restart, "--output", "result.h5"]
    done = subprocess.run(command, cwd=FOLDER, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    solution = json.loads(done.stdout)
    restart = ["--restart", "result.h5"]

    # 3. The DFT code makes its next density from the density matrix.
    with h5py.File(FOLDER / "result.h5") as file:
        report = dft.update(file["density_matrix"][()])

    # The DFT energy already holds the band energy of that density matrix. ldag gives the rest.
    energy = solution["energy"]
    free_energy = report.energy + report.smearing_energy + energy["free"] - energy["band"]
    Z = min(solution["shells"][0]["Z"][0])
    change = report.density_change
    print(f"step {step:2}   free energy {free_energy:.6f} eV   density change {change:.1e}   Z {Z:.4f}")
    if change < DENSITY_TOLERANCE:
        break
else:
    sys.exit("The density did not converge.")
