"""One rank's failure ends the job, with its message. And which launches are recognised."""

import os
import subprocess
import time

import pytest
from launch import LOOPBACK, on_ranks

from gpugfm.parallel import launch

SCRIPT = """
import os, sys
import gpugfm as gfm
from gpugfm.cli import main
from gpugfm.parallel.launch import launched_rank

def fail(*_, rank=1, **__):
    if launched_rank() == rank:
        raise OSError("only here")
    return 0.0

def leave(*_):
    if launched_rank() == 1:
        sys.exit("only here")

def start(source=0):
    problem = gfm.Problem(gfm.Grid((0, 0), (1, 1), 30), "x - 0.3", gfm.Phase(source=source), gfm.Phase(initial=1))
    return gfm.Simulation(problem, dt=0.02, backend="numpy")

def command(*flags):
    main(["run", "drop", "--cells", "30", "--until", "0.02", "--backend", "numpy", *flags])
"""
QUICK = "from gpugfm.parallel import failures; failures.PATIENCE = 1.5\n"
STAGES = {
    "before the start": "leave(); start()",
    "between steps": "run = start(); run.step(); leave(); run.step()",
    "an exit in a callback": "start().run(0.1, callback=leave)",
    "an import": "fail(); start()",
    "an import of the command's": "launched_rank() and sys.modules.update(pydantic=None); command()",
    "reading the case": "import gpugfm.cases.case as c; launched_rank() and setattr(c, 'read_text', fail); command()",
    "a source": "start(lambda x, t: t and fail()).run(0.1)",
    "a callback": "start().run(0.1, callback=fail)",
    "the script's own code": "result = start().run(0.02); fail(); result.amount()",
    "the last write": "os.replace = lambda *_: fail(rank=0); command('--out', 'run')",
    "the picture": "command('--plot', 'only here/picture.png')",
    "after the end": "start().run(0.02); fail()",
}


def job(code, folder):
    command = [str(word) for word in (*on_ranks(2), "-c", SCRIPT + code)]
    return subprocess.run(command, env=os.environ | LOOPBACK, cwd=folder, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("stage", list(STAGES)[:3])
def test_an_exit_of_one_rank_ends_them_all(stage, tmp_path):
    done = job(QUICK * (stage != "before the start") + STAGES[stage], tmp_path)
    assert done.returncode != 0 and "only here" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("stage", STAGES)
def test_so_does_a_failure_at_any_stage(stage, tmp_path):
    began, done = time.monotonic(), job(STAGES[stage], tmp_path)
    assert done.returncode != 0 and ("pydantic" if "command's" in stage else "only here") in done.stderr
    print(f"{stage}: {time.monotonic() - began:.1f} s")


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["", "from mpi4py import MPI; launched_rank() and MPI.Finalize()"])
def test_one_rank_may_go_on_by_itself(ending, tmp_path):
    done = job(f"{QUICK}start().run(0.02); import time; time.sleep(3 - 3 * launched_rank())\n{ending}", tmp_path)
    assert done.returncode == 0 and not done.stderr


@pytest.mark.slow
def test_ranks_agree_on_the_backend_and_say_why(tmp_path):
    flags = "['run', 'drop', '--cells', '30', '--until', '0.02', '--json']"
    done = job(f"launched_rank() and os.environ.update(CXX='no-such-compiler'); main({flags})", tmp_path)
    assert '"backend": "numpy"' in done.stdout and "On rank 1 of 2" in done.stderr and "no-such-compiler" in done.stderr


SHELL = "SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=0 SLURM_PTY_PORT=1"


@pytest.mark.parametrize(
    ("variables", "terminal", "size"),
    [
        ("SLURM_NTASKS=4 SLURM_PROCID=0", False, 1),  # a batch script's own commands
        ("PMI_SIZE=3 PMI_RANK=1", False, 3),
        ("PMI_PORT=here PMI_ID=1", False, None),
        ("PMIX_RANK=0", False, None),
        ("PALS_RANKID=0 PALS_APID=a", False, None),
        ("SLURM_STEP_NUM_TASKS=4 SLURM_PROCID=2", False, 4),
        ("SLURM_STEP_NUM_TASKS=1 PMI_PORT=here", False, None),
        (SHELL, True, 1),
        (f"{SHELL} PMIX_RANK=0", True, 1),
        (f"{SHELL} PMIX_RANK=0", False, 4),
        (f"{SHELL} OMPI_COMM_WORLD_SIZE=2", True, 2),
        ("PMI_SIZE=3 GPUGFM_MPI=0", False, 1),
    ],
)
def test_launchers_are_recognised(variables, terminal, size, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(pair.split("=") for pair in variables.split()))
    monkeypatch.setattr(launch, "_has_terminal", lambda: terminal)
    assert launch.launched_size() == size
