"""Counts what one step asks of a GPU or of the network. Nothing here is a timing.

python bench/counts.py                 launches and waits, on the tests' stand-in device
python bench/counts.py bubble 128      the same for one step and grid; this one takes some fifteen minutes
mpiexec -n 8 python bench/counts.py    messages and reductions of the first rank, for nonlinear-sphere at 96^3
"""

import sys
from collections import Counter
from pathlib import Path

import gpugfm as gfm
from gpugfm.cases.case import load_case
from gpugfm.parallel import world


def fifth_step(cells, backend, reset):
    case = load_case("nonlinear-sphere", cells)
    simulation = gfm.Simulation(case.problem, **case.options | {"backend": backend})
    for _ in range(4):  # these start BDF2 and the first guess
        simulation.step()
    reset()
    simulation.step()
    return simulation._stepper.iterations[-1]


def device_counts():
    sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
    import steps

    if len(sys.argv) > 1:
        print("{} launches, {} waits".format(*steps.on_the_device(sys.argv[1], int(sys.argv[2]))))
        return
    for name in steps.NAMES:
        print("{}: {} launches, {} waits".format(name, *steps.on_the_device(name)))


def network_counts(comm):
    counts, exchange, reduce = Counter(), comm.exchange, comm.allreduce

    def counted_exchange(pairs, neighbours, backend):
        for (sent, _), to in zip(pairs, neighbours, strict=True):
            counts.update(messages=to is not None, bytes=sent.nbytes * (to is not None))
        exchange(pairs, neighbours, backend)

    def counted_reduce(*arguments):
        counts.update(reductions=1)
        return reduce(*arguments)

    comm.exchange, comm.allreduce = counted_exchange, counted_reduce
    iterations = fifth_step(96, "cpu", counts.clear)
    if comm.rank == 0:
        print(f"{iterations} iterations: {dict(counts)}")


if __name__ == "__main__":
    network_counts(world()) if world().size > 1 else device_counts()
