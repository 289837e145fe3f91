"""How far does a cantilever sag, when its two halves have uncertain stiffness?

    −∇·σ(u) = f,    σ = E/(1 + ν)·(ε + ν/(1 − ν)·tr ε·I)  (plane stress),    u = 0 at x = 0.

Young's modulus E is lognormal in each half, and Poisson's ratio ν is uniform.
"""

import firedrake as fd
from firedrake import Constant, Identity, conditional, dot, ds, dx, grad, inner, sym, tr
from firedrake.petsc import PETSc

import slspg

mesh = fd.RectangleMesh(16, 4, 4.0, 1.0, quadrilateral=True)
V = fd.VectorFunctionSpace(mesh, "CG", 2)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
x, y = fd.SpatialCoordinate(mesh)

E_root, E_tip, nu = (Constant(0.3, name=name) for name in ("E_root", "E_tip", "nu"))
modulus = slspg.law("lognormal", mu=7.0, sigma=0.2)
laws = {E_root: modulus, E_tip: modulus, nu: slspg.law("uniform", lower=0.25, upper=0.35)}

E = conditional(x < 2, E_root, E_tip)
strain = sym(grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - nu) * tr(strain) * Identity(2))
a = inner(stress, grad(v)) * dx(degree=4)
L = dot(Constant([0, -1]), v) * dx
bc = fd.DirichletBC(V, 0, 1)
tip_sag = -v[1] * ds(2)

system = slspg.from_forms(a, L, [bc], laws=laws, outputs=[tip_sag])
displacement = slspg.solve(system, "galerkin", degree=4).expansion
sag = displacement.outputs

low, high = sag.quantiles([0.05, 0.95])[:, 0]
PETSc.Sys.Print(f"sag: {sag.mean[0]:.4f} ± {sag.std[0]:.4f}, 90% within [{low:.3f}, {high:.3f}]")
for constant, fraction in zip(laws, sag.sobol_first[0], strict=True):
    PETSc.Sys.Print(f"{constant.name} causes {fraction:.1%} of its variance")
