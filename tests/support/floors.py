"""Prints the lowest version of each library that pyproject.toml allows, and of each reader that the manual names."""

import tomllib

READERS = ["vtk==9.3.0", "pyvista==0.45.0", "netCDF4==1.7.3"]

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [line for name in ("geometry", "mpi", "xarray") for line in project["optional-dependencies"][name]]
print("\n".join(line.replace(">=", "==") for line in [*project["dependencies"], *extras, *READERS]))
