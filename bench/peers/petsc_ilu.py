"""PETSc's GMRES(30) with ILU(0), preconditioned on the right, to 1e-8 on a saved system."""

import json
import sys
import time

import numpy as np
from petsc4py import PETSc

saved = np.load(sys.argv[1])
indices = (saved[name].astype(PETSc.IntType) for name in ("starts", "columns"))
matrix = PETSc.Mat().createAIJ(len(saved["rhs"]), csr=(*indices, saved["values"]))
rhs = PETSc.Vec().createWithArray(saved["rhs"])
solver, x = PETSc.KSP().create(), rhs.duplicate()
solver.setOperators(matrix)
solver.setType("gmres")
solver.setPCSide(PETSc.PC.Side.RIGHT)
solver.getPC().setType("ilu")
solver.setTolerances(rtol=1e-8)
began = time.perf_counter()
solver.solve(rhs, x)
assert solver.getConvergedReason() > 0
print(json.dumps({"seconds": time.perf_counter() - began, "iterations": solver.getIterationNumber()}))
