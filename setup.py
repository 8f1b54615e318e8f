"""Map the three source folders onto one package. pyproject.toml holds everything else."""

from setuptools import find_packages, setup

FOLDERS = {"ldag": "ldag", "ldag.interfaces": "interfaces", "ldag.workflows": "workflows"}

subpackages = [f"{name}.{found}" for name, folder in FOLDERS.items() for found in find_packages(folder)]
setup(packages=[*FOLDERS, *subpackages], package_dir=FOLDERS)
