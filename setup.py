"""Map the three source folders onto one package. pyproject.toml holds everything else.

In a checkout the links ldag/interfaces and ldag/workflows do the same for Python, editors and mypy. The build
does not rely on them, because git on Windows may check a link out as a text file.
"""

from setuptools import find_packages, setup

FOLDERS = {"ldag": "ldag", "ldag.interfaces": "interfaces", "ldag.workflows": "workflows"}

subpackages = {f"{name}.{found}" for name, folder in FOLDERS.items() for found in find_packages(folder)}
setup(packages=sorted({*FOLDERS, *subpackages}), package_dir=FOLDERS)
