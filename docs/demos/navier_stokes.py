"""Flow in a driven cavity, whose viscosity ν is uncertain:

    −ν∆u + (u·∇)u + ∇p = 0,    ∇·u = 0.

Galerkin's equations minimise nothing here. Least squares has the smaller residual at each degree.
"""

import firedrake as fd
from firedrake import Constant, as_vector, div, dot, dx, grad, inner
from firedrake.petsc import PETSc

import slspg

mesh = fd.UnitSquareMesh(6, 6)
W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
w, (x, _) = fd.Function(W), fd.SpatialCoordinate(mesh)
(u, p), (v, q) = fd.split(w), fd.TestFunctions(W)

nu = Constant(0.02, name="nu")
laws = {nu: slspg.law("uniform", lower=0.01, upper=0.04)}
F = (nu * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
lid = as_vector([4 * x * (1 - x), 0])
bcs = [fd.DirichletBC(W.sub(0), 0, (1, 2, 3)), fd.DirichletBC(W.sub(0), lid, 4)]
pressures = fd.MixedVectorSpaceBasis(W, [W.sub(0), fd.VectorSpaceBasis(constant=True, comm=W.comm)])
outputs = {"updraught": (u[1], (0.5, 0.5))}

system = slspg.from_residual(F, w, bcs, laws=laws, outputs=outputs, nullspace=pressures)
runs = {(m, d): slspg.solve(system, m, degree=d) for d in (3, 5) for m in ("galerkin", "residual")}
for (method, degree), run in runs.items():
    speed = run.outputs["updraught"]
    PETSc.Sys.Print(
        f"{method:8} degree {degree}: residual {run.errors['eta_r']:.2e}, "
        f"updraught at the centre {speed.mean:.5f} ± {speed.std:.5f}"
    )
