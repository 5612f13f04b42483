"""The output in the programs that users open it with, during a run too."""

import itertools
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import readers
import xarray

import gpugfm as gfm
from gpugfm.io import files, series
from gpugfm.io.frame import Frame
from gpugfm.parallel import SERIAL

DATA = Path(__file__).parent / "data"
GRID = gfm.Grid((0, 0), (1, 1), (5, 4))
pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # netCDF4's import


def paraview(path):
    if not (program := shutil.which("pvpython")):
        pytest.skip("ParaView's pvpython is not on the PATH")
    subprocess.run([program, readers.__file__, "paraview", path, path.with_suffix(".npy")], check=True)
    return np.load(path.with_suffix(".npy"))


READERS = [
    readers.vtk,
    readers.pyvista,
    readers.h5netcdf,
    readers.netcdf4,
    pytest.param(paraview, marks=pytest.mark.slow),
]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Files with their frames: steady and transient, 2D and 3D, scalar and vector."""
    from gpugfm.run import write_steady

    found = {}
    for dimension, vector in itertools.product((2, 3), (False, True)):
        grid = gfm.Grid((0, 1, -1)[:dimension], (1, 3, 2)[:dimension], (4, 5, 7)[:dimension])
        phase = gfm.Phase(source=("sin(5 * x) + y", 1) if vector else "sin(5 * x) + y")
        problem, folder = gfm.Problem(grid, "x - 0.4", phase, phase), tmp_path_factory.mktemp("run")
        write_steady(steady := gfm.solve_steady(problem, backend="numpy"), folder / "steady", "", False)
        simulation = gfm.Simulation(problem, backend="numpy", dt=0.1)
        frames = [simulation.run(until, out=folder / "moving").u for until in (0, 0.1, 0.2)]
        for name, us in (("steady", [steady.u]), ("moving", frames)):
            found[folder / name / "fields.vtkhdf"] = np.reshape(us, (len(us), -1, *grid.shape))
    return found


@pytest.mark.parametrize("read", READERS)
def test_each_reader_gives_the_result_bit_for_bit(read, runs):
    for path, frames in runs.items():
        assert np.array_equal(read(path), frames), path


@pytest.mark.parametrize("read", READERS)
def test_a_one_frame_file_of_format_1_opens_once_upgraded(read, command, tmp_path):
    path = Path(shutil.copy(DATA / "format-1-steady.vtkhdf", tmp_path))
    with h5py.File(path) as root:
        u, case = root["u"][0].T, root.attrs["case"]
    assert "upgraded" in command("upgrade", path)[1] and "up to date" in command("upgrade", path)[1]
    assert np.array_equal(read(path), u[None, None])
    with h5py.File(path) as root:
        assert root.attrs["case"] == case


def add_frame(path, k):
    where, values = tuple(slice(0, n) for n in GRID.shape), np.full(GRID.shape, k + 1.0)
    series.append(
        path, Frame(GRID, k + 1.0, {"u": (where, values[None]), "phi": (where, -values)}, False, {}, SERIAL), "", not k
    )


def assert_whole(fields):
    assert np.array_equal(fields.time, np.arange(len(fields.time)) + 1)
    for values in (fields.u.values, -fields.phi.values):  # either may have its next frame already
        assert len(values) >= len(fields.time) and (np.arange(len(values)) + 1 == values.T).all()


def test_a_reader_gets_right_frames_or_an_error_after_any_single_write(tmp_path, monkeypatch):
    path, write_all, outcomes = tmp_path / "fields.vtkhdf", files.write_all, []

    def write_and_look(file, offset, data):
        write_all(file, offset, data)
        if file.name == str(path) and offset < size:
            try:
                fields = xarray.load_dataset(path, engine="h5netcdf")
            except (OSError, KeyError, ValueError, RuntimeError):
                return outcomes.append("error")
            assert_whole(fields)
            outcomes.append(len(fields.time))

    for k in range(5):  # the fifth frame starts a new block of the chunks' index
        size = k and path.stat().st_size
        add_frame(path, k)
        monkeypatch.setattr(files, "write_all", write_and_look)
    assert {2, 3, 4, 5} <= set(outcomes)


def test_an_open_file_keeps_its_frames_while_the_run_goes_on_and_goes_back(tmp_path):
    path = tmp_path / "fields.vtkhdf"
    for k in range(3):
        add_frame(path, k)
    with xarray.open_dataset(path, engine="h5netcdf") as held:
        for k in range(3, 70):
            add_frame(path, k)
        assert series.cut_after(path, 1.5) == 1
        add_frame(path, 9)
        assert_whole(held)
        assert len(held.time) == 3
    assert readers.vtk(path)[:, 0, 0, 0].tolist() == [1, 10]


def test_a_run_of_format_1_resumes_with_its_frames(tmp_path):
    path = Path(shutil.copy(DATA / "format-1-frames.vtkhdf", tmp_path / "fields.vtkhdf"))
    shutil.copy(DATA / "format-1.h5", tmp_path / "checkpoint.h5")
    with h5py.File(path) as root:
        before = root["u"][:2].transpose(0, 2, 1)
    result = gfm.Simulation.load(tmp_path / "checkpoint.h5").run(0.3, out=tmp_path)
    assert np.array_equal(readers.h5netcdf(path)[:, 0], [*before, result.u])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_a_thousand_reads_during_a_run_are_right(engine, tmp_path):
    add_frame(path := tmp_path / "fields.vtkhdf", 0)
    if not (writer := os.fork()):
        for k in itertools.count(1):
            add_frame(path, k)
    try:
        lengths = []
        for _ in range(1000):
            try:
                with xarray.open_dataset(path, engine=engine) as fields:
                    last = fields.isel(time=slice(-2, None)).load()
            except (OSError, KeyError, ValueError, RuntimeError):
                continue
            assert (last.u == last.time).all() and (last.phi == -last.time).all()
            lengths.append(float(last.time[-1]))
    finally:
        os.kill(writer, 9)
        os.waitpid(writer, 0)
    assert len(set(lengths)) > 50
    print(f"{len(lengths)} right, {1000 - len(lengths)} errors")
