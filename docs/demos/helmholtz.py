"""An indefinite problem on which Galerkin's method fails, and least squares does not.

    −Δu − k²u = 1 on the unit square,    u = 0 on its boundary.

The membrane is driven below its first resonance, k² = 2π², or above it, but never near it, so
every sample is well posed. Galerkin's method averages the two bands, and at every even degree it
meets the resonance. The method `residual` minimises E‖b − Aũ‖², which no degree can make larger.
"""

import firedrake as fd
from firedrake import Constant, dot, dx, grad, sign
from firedrake.petsc import PETSc

import slspg

V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16, quadrilateral=True), "CG", 1)
u, v = fd.TrialFunction(V), fd.TestFunction(V)

xi = Constant(1)
k_squared = 19 + 8 * sign(xi) + 4 * xi  # From 7 to 11, or from 27 to 31.
a = (dot(grad(u), grad(v)) - k_squared * u * v) * dx
L = v * dx
bc = fd.DirichletBC(V, 0, "on_boundary")
system = slspg.from_forms(a, L, [bc], laws={xi: slspg.law("uniform", lower=-1, upper=1)})

errors = {}
PETSc.Sys.Print(f"{'method':<10}{'degree':>6}{'eta_r':>10}{'eta_e':>10}")
for method in ("galerkin", "residual"):
    for degree in range(7):
        eta = errors[method, degree] = slspg.solve(
            system, method, degree=degree, errors="all"
        ).errors
        PETSc.Sys.Print(f"{method:<10}{degree:>6}{eta['eta_r']:>10.3g}{eta['eta_e']:>10.3g}")
