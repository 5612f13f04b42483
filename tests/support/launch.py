"""Starts Python on several ranks of this machine, over loopback."""

import sys
from pathlib import Path

LOOPBACK = {"UCX_TLS": "self,sm", "FI_PROVIDER": "shm"}


def on_ranks(count):
    launcher = Path(sys.executable).with_name("mpiexec")
    return [launcher, "-launcher", "fork", "-iface", "lo", "-n", count, sys.executable]
