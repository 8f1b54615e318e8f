import os
import sysconfig
from pathlib import Path

import pytest
from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile("ldag", derandomize=True, deadline=None, database=None)
settings.load_profile("ldag")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases and real data beside the checkout. Tests that need it skip without it."""
    folder = ROOT.parent / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the folder of reference data is not beside the checkout")
    return folder


@pytest.fixture(scope="session", autouse=True)
def _command_on_path():
    """Let subprocesses find the `ldag` and `mpiexec` of the environment that runs the tests."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
        yield
