"""A wheel holds everything, and works away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tarfile
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PLACES = {"ldag": "ldag", "interfaces": "ldag/interfaces", "workflows": "ldag/workflows"}


def test_a_wheel_built_from_the_source_archive_runs_the_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in PLACES:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "gpaw-config.py"):
        shutil.copy(ROOT / name, source)
    expected = {
        f"{place}/{path.relative_to(source / folder).as_posix()}"
        for folder, place in PLACES.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    with tarfile.open(next((source / "dist").glob("*.tar.gz"))) as archive:
        assert "gpaw-config.py" in {Path(name).name for name in archive.getnames()}
    assert "ldag/py.typed" in expected
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected
        wheel.extractall(site)

    # -S leaves out the hooks through which an editable install would fill any gap.
    paths = os.pathsep.join([str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    for words in (["example", "srvo3", "."], ["run", "input.toml", "--json"]):
        command = [sys.executable, "-S", shutil.which("ldag"), *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True
        )
        assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["shells"][0]["electrons"] == pytest.approx(1)
