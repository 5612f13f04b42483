"""`translating-circle` by ngsxfem: unfitted quadratic elements with Nitsche's method, BDF3 and a direct solver.

It is given the exact interface and exact starting values, which favours it.
"""

import json
import sys
import time

import ngsolve as ng
import numpy as np
import xfem
from ngsolve.meshes import MakeStructured2DMesh
from xfem.lsetcurv import LevelSetMeshAdaptation

cells = int(sys.argv[1])
h, steps, mu = 4 / cells, round(cells / 1.6), (1, 2)
dt, began = 1 / steps, time.process_time()
reach = 3 * 2**0.5 * dt  # each side's space must cover where the interface goes in three steps
ng.SetNumThreads(1)

mesh, now = MakeStructured2DMesh(False, cells, cells, mapping=lambda s, t: (4 * s - 2, 4 * t - 2)), ng.Parameter(0)
a, b = ng.x + 0.5 - now, ng.y + 0.5 - now
radius = ng.sqrt(a**2 + b**2 + 1e-30)
truth, sources = (a - a * radius**2, b / radius - b), (8 * a, 2 * b / radius**3)
one_side = ng.H1(mesh, order=2, dirichlet=".*", dgjumps=True)
both = ng.FESpace([one_side] * 2, dgjumps=True)
geometry = LevelSetMeshAdaptation(mesh, order=2, threshold=0.5, discontinuous_qn=True)
level, bent = geometry.lset_p1, {"deformation": geometry.deform}
triangles = np.array([[vertex.nr for vertex in element.vertices] for element in mesh.Elements()])

solution, past = ng.GridFunction(both), []
for back in (2, 1, 0):
    now.Set(-back * dt)
    mesh.SetDeformation(geometry.CalcDeformation(radius - 1))
    past.append(ng.GridFunction(both))
    for component, value in zip(past[-1].components, truth, strict=True):
        component.Set(value, dual=True)
        geometry.ProjectOnUpdate(component)
    mesh.UnsetDeformation()

(trial, test), normal = both.TnT(), ng.Normalize(ng.grad(level))
jumps = [pair[1] - pair[0] for pair in (trial, test)]
fluxes = [2 / 3 * (ng.grad(pair[0]) + ng.grad(pair[1])) * normal for pair in (trial, test)]  # harmonic weights
for step in range(steps):
    now.Set((step + 1) * dt)
    geometry.CalcDeformation(radius - 1)
    on_corners = level.vec.FV().NumPy()[triangles]
    depths = (-on_corners, on_corners)
    interior = [ng.BitArray((depth.min(axis=1) > 0).tolist()) for depth in depths]
    covered = [ng.BitArray((depth.max(axis=1) > -reach).tolist()) for depth in depths]
    crossed = ~(interior[0] | interior[1])
    facets = [xfem.GetFacetsWithNeighborTypes(mesh, a=region, b=covered[0] & covered[1]) for region in covered]
    left = xfem.RestrictedBilinearForm(both, facet_restriction=facets[0] | facets[1], check_unused=False)
    right = ng.LinearForm(both)
    for k, (u, v, domain) in enumerate(zip(trial, test, (xfem.NEG, xfem.POS), strict=True)):
        memory = (past[0].components[k] / 3 - 1.5 * past[1].components[k] + 3 * past[2].components[k]) / dt
        operator = (11 / 6 / dt * u + ng.grad(u)[0] + ng.grad(u)[1]) * v + mu[k] * ng.grad(u) * ng.grad(v)
        for region in (
            ng.dx(definedonelements=interior[k], **bent),
            xfem.dCut(level, domain, definedonelements=crossed, **bent),
        ):
            left += operator.Compile() * region
            right += ((sources[k] + memory) * v).Compile() * region
        ghost_penalty = 0.1 * np.ceil(reach / h) * mu[k] / h**2
        left += (
            ghost_penalty * (u - u.Other()) * (v - v.Other()) * xfem.dFacetPatch(definedonelements=facets[k], **bent)
        )
    surface = xfem.dCut(level, xfem.IF, definedonelements=crossed, **bent)
    left += (fluxes[0] * jumps[1] + fluxes[1] * jumps[0] + 160 / 3 / h * jumps[0] * jumps[1]).Compile() * surface
    right += 2 * (b - a) * (test[0] + 2 * test[1]) / 3 * surface
    unknown = both.FreeDofs() & xfem.CompoundBitArray([xfem.GetDofsOfElements(one_side, region) for region in covered])
    solution.vec[:] = 0
    solution.components[1].Set(truth[1], ng.BND, dual=True)
    left.Assemble()
    right.Assemble()
    solution.vec.data += left.mat.Inverse(unknown, inverse="umfpack") * (right.vec - left.mat * solution.vec).Evaluate()
    past.append(past.pop(0))
    past[-1].vec.data = solution.vec

seconds = time.process_time() - began
mesh.SetDeformation(geometry.deform)
nodes = ng.IntegrationRule([(0, 0), (1, 0), (0, 1), (0.5, 0), (0, 0.5), (0.5, 0.5)], [0] * 6)
errors = ng.IfPos(level, *(solution.components[k] - truth[k] for k in (1, 0)))(mesh.MapToAllElements(nodes, ng.VOL))
print(json.dumps({"seconds": seconds, "error": float(np.abs(errors).max())}))
