"""Starts Python on several ranks of this machine, over loopback."""

import os
import sys
from pathlib import Path

LOOPBACK = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm", "OMPI_MCA_btl": "self,sm", "OMPI_MCA_pml": "ob1"}


def on_ranks(count):
    """With MPICH from the environment, or with the Open MPI whose prefix is in OPEN_MPI."""
    if prefix := os.environ.get("OPEN_MPI"):
        library = ["-x", f"MPI4PY_LIBMPI={prefix}/lib/libmpi.so"]
        return [
            f"{prefix}/bin/mpiexec",
            "--allow-run-as-root",
            "--oversubscribe",
            *library,
            "-n",
            count,
            sys.executable,
        ]
    launcher = Path(sys.executable).with_name("mpiexec")
    return [launcher, "-launcher", "fork", "-iface", "lo", "-n", count, sys.executable]
