import os
from dataclasses import dataclass

import pytest

from ldag.workflows.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def ldag_command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder. An exception that escapes fails the test."""
    monkeypatch.chdir(tmp_path)

    def command(*words):
        capsys.readouterr()
        try:
            status = main([os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return command


@pytest.fixture
def srvo3(ldag_command, tmp_path):
    """The input file of a fresh copy of the SrVO3 example, with a smearing that keeps it on its DFT mesh."""
    assert ldag_command("example", "srvo3", "srvo3").status == 0
    path = tmp_path / "srvo3" / "input.toml"
    path.write_text(path.read_text("utf-8").replace("smearing = 0  ", "smearing = 0.1"), "utf-8")
    return path


@pytest.fixture(scope="session")
def model():
    """A function that builds the tables of a half-filled model with one shell."""

    def tables(orbitals=1, bands=(), solver=(), **shell):
        return {
            "bands": {"model": "bethe", "levels": [0.0] * orbitals, "electrons": orbitals, **dict(bands)},
            "shell": [
                {"orbitals": list(range(1, orbitals + 1)), "interaction": "kanamori", "U": 2.0, "J": 0.0}
                | shell
            ],
            "solver": dict(solver),
        }

    return tables
