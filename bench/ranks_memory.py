"""Each rank's peak memory, with and without --out and --plot. Run with tests/support on the path."""

import os
import subprocess
import sys
import tempfile

from launch import LOOPBACK, on_ranks

RANK = """
import resource, sys
from gpugfm.cli import main
from gpugfm.parallel import world
try:
    main(sys.argv[1:])
finally:
    peaks = world().allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    world().rank or print(*peaks)
"""


def peaks(cells, *flags):
    run = ["run", "nonlinear-sphere", "--cells", cells, "--until", 0.05, *flags]
    with tempfile.TemporaryDirectory() as folder:
        command = [str(word) for word in (*on_ranks(4), "-c", RANK, *run)]
        done = subprocess.run(
            command, cwd=folder, env=os.environ | LOOPBACK, capture_output=True, text=True, check=True
        )
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] else 160
    for rank, (bare, full) in enumerate(
        zip(peaks(cells), peaks(cells, "--out", "run", "--plot", "u.png"), strict=True)
    ):
        print(f"rank {rank}: {bare:.0f} MB, {full:.0f} MB with output: {full / bare:.3f}")
