"""Every library that ldag imports has a lower bound, and `make test-oldest` installs exactly that."""

import re
import runpy
import sys
from importlib.metadata import version
from pathlib import Path

from packaging.version import Version

ROOT = Path(__file__).resolve().parents[1]


def test_every_imported_library_has_a_bound_that_is_tested(capsys):
    runpy.run_path(str(ROOT / "tests" / "oldest.py"))
    oldest = dict(re.findall(r"^(\w+)==([\d.]+)$", capsys.readouterr().out, re.MULTILINE))
    layers = runpy.run_path(str(ROOT / "tests" / "test_layers.py"))
    imported = {
        name.partition(".")[0]
        for folder in layers["PACKAGES"]
        for _, source, package in layers["modules"](folder)
        for name in layers["imported"](source, package)
    }
    assert imported - sys.stdlib_module_names - set(oldest) == {"ldag", "gpaw"}  # GPAW has one series.
    del oldest["mpi4py"]  # It is optional.
    assert [name for name, bound in oldest.items() if Version(version(name)) < Version(bound)] == []
