"""Prints each direct dependency, pinned to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

# The extras that users install. "cuda" only adds a plugin of JAX's own version.
EXTRAS = ("formats", "numpyro", "baseline", "dask")

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
# The smoke test writes a workbook with this, in any version.
print("openpyxl")
optional = [entry for extra in EXTRAS for entry in project["optional-dependencies"][extra]]
for requirement in [*project["dependencies"], *optional]:
    if not re.fullmatch(r"[\w.\[\],-]+>=[\d.]+", requirement):
        raise SystemExit(f"Write {requirement!r} as name>=version, so that its lower bound can be tested.")
    print(requirement.replace(">=", "=="))
