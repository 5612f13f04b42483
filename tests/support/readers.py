"""Each outside reader, as a function that gives u as [frame, component, x, y(, z)].

As a script, `readers.py READER FILE OUT.npy` serves a reader that has its own Python, such as ParaView's pvpython.
"""

import sys

import numpy as np


def _from_image(image):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    shape = [n for n in image.GetDimensions() if n > 1]
    return vtk_to_numpy(image.GetPointData().GetArray("u")).reshape(*shape[::-1], -1).T.copy()


def _from_array(u, names):
    u = np.asarray(u)
    return np.array([frame.T for frame in (u if "component" in names else u[..., None])])


def vtk(path):
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader, frames = vtkHDFReader(), []
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for step in range(reader.GetNumberOfSteps()):
        reader.SetStep(step)
        reader.Update()
        frames.append(_from_image(reader.GetOutputDataObject(0)))
    return np.array(frames)


def pyvista(path):
    import pyvista

    reader, frames = pyvista.get_reader(path), []
    reader.reader.UpdateInformation()
    for step in range(reader.reader.GetNumberOfSteps()):
        reader.reader.SetStep(step)
        frames.append(_from_image(reader.read()))
    return np.array(frames)


def paraview(path):
    from paraview import servermanager, simple

    source, frames = simple.OpenDataFile(str(path)), []
    for time in np.ravel(source.TimestepValues).tolist() or [0]:
        source.UpdatePipeline(time)
        frames.append(_from_image(servermanager.Fetch(source)))
    return np.array(frames)


def h5netcdf(path, engine="h5netcdf"):
    import xarray

    with xarray.open_dataset(path, engine=engine) as fields:
        assert fields.u.dims[0] == "time"
        return _from_array(fields.u, fields.u.dims)


def netcdf4(path):
    return h5netcdf(path, "netcdf4")


if __name__ == "__main__":
    np.save(sys.argv[3], globals()[sys.argv[1]](sys.argv[2]))
