"""What a launcher tells its processes before MPI starts."""

import atexit
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

# Open MPI, MVAPICH, Hydra (MPICH, Intel MPI), PMIx, PALS and Slurm. Slurm is last: an mpiexec may run within its step.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
_RANKS = (
    "OMPI_COMM_WORLD_RANK",
    "MV2_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMI_ID",
    "PMIX_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
)
_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "PMI_PORT", "PALS_APID")


def _number(*names: str) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _in_slurm_shell() -> bool:
    """The shell of `srun --pty` is a step's first task. Its own tasks inherit its variables, not its terminal."""
    if not any(name.startswith("SLURM_PTY_") for name in os.environ) or launched_rank():
        return False
    return not any(name in os.environ for name in _MPIEXEC) and (_number(*_RANKS) is None or _has_terminal())


def launched_rank() -> int:
    return _number(*_RANKS, "SLURM_PROCID") or 0


def launched_size() -> int | None:
    """How many processes were started together, or None if only MPI can tell."""
    if os.environ.get("GPUGFM_MPI") in ("0", "1"):
        return 1 if os.environ["GPUGFM_MPI"] == "0" else None
    if _in_slurm_shell():
        return 1
    by_mpiexec = any(name in os.environ for name in _MPIEXEC)
    size = _number(*_SIZES) or (None if by_mpiexec else _number("SLURM_STEP_NUM_TASKS"))
    return size or (None if by_mpiexec or _number(*_RANKS) is not None else 1)


def guard_start(started: Callable[[], bool]) -> None:
    """Makes a process that fails before MPI has `started` die by a signal.

    The others wait for it in MPI_Init, where no message reaches them, and Hydra ends them only after a signal.
    """
    leave, failed = sys.exit, False

    def exit_noted(status: str | int | None = None) -> NoReturn:  # an exit handler is not told the status
        nonlocal failed
        failed = bool(status)
        leave(status)

    def at_exit() -> None:
        if (failed or hasattr(sys, "last_value")) and not started():
            sys.stdout.flush()
            print(
                f"Rank {launched_rank()} failed before the ranks had met, so the job ends.", file=sys.stderr, flush=True
            )
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    sys.exit = exit_noted
    atexit.register(at_exit)
