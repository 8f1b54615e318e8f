"""Print the lower bounds of pyproject.toml as exact requirements, for `make test-oldest`."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["mpi"]:
    print(requirement.replace(">=", "=="))
