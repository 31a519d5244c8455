"""Prints pip constraints that hold each of the users' dependencies at its declared lower bound."""

import pathlib
import re
import tomllib

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text("utf-8"))["project"]
extras = [project["optional-dependencies"][name] for name in ("pandas", "plot", "xarray")]
for requirements in [project["dependencies"], *extras]:
    for name, version in re.findall(r"([\w-]+)>=([\d.]+)", " ".join(requirements)):
        print(f"{name}=={version}")
