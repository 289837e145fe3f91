"""A spill is carried down a channel, and spreads by a diffusivity κ that is a random field:

    ∂c/∂t − ∇·(κ∇c) + w·∇c = 0,    c = 0 at the inlet.

The amount that was spilt is uncertain too. SUPG tests every term with v + δ w·∇v, ∂c/∂t included.
"""

import firedrake as fd
from firedrake import Constant, as_vector, div, dot, dx, exp, grad
from firedrake.petsc import PETSc

import slspg

mesh = fd.RectangleMesh(32, 8, 2, 0.5, quadrilateral=True)
V, (x, y) = fd.FunctionSpace(mesh, "Q", 1), fd.SpatialCoordinate(mesh)
c, v = fd.TrialFunction(V), fd.TestFunction(V)

xi, amount = [Constant(0) for _ in range(2)], Constant(1, name="amount")
laws = dict.fromkeys(xi, slspg.law("normal")) | {amount: slspg.law("normal", mean=1, std=0.05)}
g, _ = slspg.random_field(mesh, xi, "separable-exponential", correlation_length=2, std=0.4)
kappa, wind, delta, dx = 0.005 * exp(g), as_vector([1, 0]), 1 / 32, dx(degree=3)

upwind = delta * dot(wind, grad(v))
a = (kappa * dot(grad(c), grad(v)) - div(kappa * grad(c)) * upwind) * dx
a += dot(wind, grad(c)) * (v + upwind) * dx
mass = c * (v + upwind) * dx
spill = amount * exp(-((x - 0.5) ** 2 + (y - 0.25) ** 2) / 0.02)
bc, time = fd.DirichletBC(V, 0, 1), slspg.Time(mass, end=1.0, steps=40, initial=spill)

system = slspg.from_forms(a, 0, bc, laws=laws, outputs={"intake": (1.25, 0.25)}, time=time)
run = slspg.solve(system, degree=3)
times, mean, std = (run.history[key] for key in ("times", "mean", "std"))
peak = mean[:, 0].argmax()
PETSc.Sys.Print(f"at the intake, t = {times[peak]:.2f}: {mean[peak, 0]:.3f} ± {std[peak, 0]:.3f}")
