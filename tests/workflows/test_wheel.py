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

import ldag

ROOT = Path(__file__).resolve().parents[2]
PLACES = {"ldag": "ldag", "interfaces": "ldag/interfaces", "workflows": "ldag/workflows"}


def test_the_checkout_imports_without_being_installed():
    assert run_bare(["-m", "ldag", "--version"], ROOT).stdout.decode().split() == ["ldag", ldag.__version__]


def run_bare(words, folder, *paths):
    """-S leaves out the hooks through which an editable install would fill any gap."""
    found = os.pathsep.join([*map(str, paths), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")])
    command = [sys.executable, "-S", *words]
    done = subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": found}, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("links", [True, False], ids=["links", "links as text"])
def test_a_wheel_built_from_the_source_archive_runs_the_example(tmp_path, links):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in PLACES:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", *PLACES))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md", "gpaw-config.py"):
        shutil.copy(ROOT / name, source)
    expected = {
        f"{place}/{path.relative_to(source / folder).as_posix()}"
        for folder, place in PLACES.items()
        for path in (source / folder).rglob("*")
        if path.is_file()
    }
    for folder in ("interfaces", "workflows"):
        link = source / "ldag" / folder
        (link.symlink_to if links else link.write_text)(f"../{folder}")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", source], check=True, capture_output=True)
    with tarfile.open(next((source / "dist").glob("*.tar.gz"))) as archive:
        names = [Path(name).name for name in archive.getnames()]
        assert [names.count(name) for name in ("gpaw-config.py", "cli.py", "ni_spd.win")] == [1, 1, 1]
    assert "ldag/py.typed" in expected
    with zipfile.ZipFile(next((source / "dist").glob(f"ldag-{ldag.__version__}-*.whl"))) as wheel:
        assert sorted(name for name in wheel.namelist() if ".dist-info/" not in name) == sorted(expected)
        wheel.extractall(site)

    for words in (["example", "srvo3", "."], ["run", "input.toml", "--json"]):
        done = run_bare([shutil.which("ldag"), *words], tmp_path, site)
    assert json.loads(done.stdout)["shells"][0]["electrons"] == pytest.approx(1)
