"""How far does a well draw the water down, in an aquifer of unknown transmissivity?

    −∇·(T∇s) = 0,    s = 0 at the river,    T ∂s/∂n = Q / perimeter at the well,

and no water crosses the rock. log T is a Gaussian field, and the pumping rate Q is uniform.
"""

from pathlib import Path

import firedrake as fd
from firedrake import Constant, dot, ds, dx, exp, grad
from firedrake.petsc import PETSc

import slspg

RIVER, WELL = 1, 3
mesh = fd.Mesh(str(Path(__file__).with_name("aquifer.msh")))
V = fd.FunctionSpace(mesh, "CG", 1)
s, v = fd.TrialFunction(V), fd.TestFunction(V)

xi = [Constant(0) for _ in range(6)]
Q = Constant(1, name="Q")
laws = dict.fromkeys(xi, slspg.law("normal")) | {Q: slspg.law("uniform", lower=0.8, upper=1.2)}
g, kept = slspg.random_field(mesh, xi, "matern", correlation_length=0.8, std=0.5, smoothness=1.5)

well_average = v / Constant(fd.assemble(1 * ds(WELL, domain=mesh))) * ds(WELL)
a = exp(g) * dot(grad(s), grad(v)) * dx(degree=2)
L = Q * well_average
bc = fd.DirichletBC(V, 0, RIVER)

system = slspg.from_forms(a, L, [bc], laws=laws, outputs=[well_average])
drawdown = slspg.solve(system, "galerkin", degree=4).expansion
at_well = drawdown.outputs

PETSc.Sys.Print(f"six modes keep {kept:.0%} of the variance of log T")
PETSc.Sys.Print(f"drawdown at the well: {at_well.mean[0]:.3f} ± {at_well.std[0]:.3f}")
PETSc.Sys.Print(f"probability that it exceeds 2.5: {at_well.exceedance(2.5)[0]:.1%}")
PETSc.Sys.Print(f"fraction of its variance due to Q: {at_well.sobol_total[0, -1]:.0%}")
