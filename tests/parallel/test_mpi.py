"""Real ranks on this machine, against the serial run."""

import json
import os
import pickle
import subprocess
from functools import cache

import h5py
import mpi_cases
import numpy as np
import pytest
from launch import LOOPBACK, on_ranks

import gpugfm as gfm
from gpugfm.parallel.decomposition import choose_split


def mpiexec(ranks, *arguments):
    command = [str(word) for word in (*on_ranks(ranks), *arguments)]
    return subprocess.run(command, env=os.environ | LOOPBACK, capture_output=True, text=True, timeout=900)


def job(ranks, name, folder):
    done = mpiexec(ranks, mpi_cases.__file__, name, folder)
    assert done.returncode == 0, done.stderr
    return pickle.loads((folder / "found").read_bytes())


@cache
def serial(name, dimension):
    return mpi_cases.solve(name, dimension, "cpu")


def assert_like_serial(found):
    assert len(found) >= 4
    for key, result in found.items():
        np.testing.assert_allclose(result["u"], serial(*key)["u"], rtol=0, atol=1e-8, err_msg=str(key))
        np.testing.assert_allclose(result["measures"], serial(*key)["measures"], rtol=1e-6, atol=1e-7, err_msg=str(key))
        assert np.all(np.subtract(result["iterations"], serial(*key)["iterations"]) <= 1), key


def test_two_ranks_agree_with_the_serial_run_in_2d(tmp_path):
    assert_like_serial(job(2, "quick", tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_ranks_agree_with_the_serial_run(ranks, tmp_path):
    assert_like_serial(job(ranks, "cpu", tmp_path))


@pytest.mark.slow
def test_so_does_the_cuda_backend_on_the_stand_in(tmp_path):
    assert_like_serial(job(2, "cuda", tmp_path))


@pytest.mark.slow
def test_a_run_on_four_ranks_resumes_on_one_and_on_three(tmp_path):
    job(4, "save", tmp_path)
    reference = mpi_cases.simulation()
    with h5py.File(tmp_path / "run" / "fields.vtkhdf") as fields:
        np.testing.assert_allclose(fields["u"][2].T, reference.run(0.1).u, rtol=0, atol=1e-8)
    for u in (job(3, "resume", tmp_path)["u"], gfm.Simulation.load(tmp_path / "run" / "checkpoint.h5").run(0.2).u):
        np.testing.assert_allclose(u, reference.run(0.2).u, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_one_rank_prints():
    done = mpiexec(
        2,
        "-m",
        "gpugfm",
        "run",
        "translating-circle",
        "--cells",
        30,
        "--until",
        0.1,
        "--preconditioner",
        "ilu",
        "--json",
    )
    assert json.loads(done.stdout)["error_u"] < 0.01
    done = mpiexec(2, "-m", "gpugfm", "run", "drop", "--cells", 10)
    assert done.returncode == 2 and done.stderr.count("too few to split") == 1


def test_without_mpi4py_the_command_refuses():
    done = mpiexec(
        2, "-c", "import sys; sys.modules['mpi4py'] = None; from gpugfm.cli import main; main(['run', 'drop'])"
    )
    assert done.returncode != 0 and "[mpi]" in done.stderr and "steps" not in done.stdout


def test_blocks_are_as_near_to_cubes_as_can_be():
    assert choose_split((2049,) * 3, 64) == (4, 4, 4)
    assert choose_split((1000, 50, 50), 7) == (7, 1, 1)
