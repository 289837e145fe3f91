"""A Firedrake script becomes uncertain by a change of at most five lines."""

import difflib

import pytest

HELMHOLTZ = """
V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
u, v, uh = TrialFunction(V), TestFunction(V), Function(V)
x, y = SpatialCoordinate(V.mesh())
k = Constant(1.2)
f = Function(V).interpolate(cos(2 * pi * x) * cos(2 * pi * y))
a, L = (inner(grad(u), grad(v)) + k * inner(u, v)) * dx, inner(f, v) * dx
solve(a == L, uh)
"""
MIXED_POISSON = """
mesh = UnitSquareMesh(4, 4)
W = FunctionSpace(mesh, "BDM", 1) * FunctionSpace(mesh, "DG", 0)
(sigma, u), (tau, v), uh = TrialFunctions(W), TestFunctions(W), Function(W)
x, y = SpatialCoordinate(mesh)
k = Constant(1.2)
a, L = (dot(sigma, tau) / k + div(tau) * u + div(sigma) * v) * dx, -x * y * v * dx
bcs = [DirichletBC(W.sub(0), as_vector([0, -x]), 3), DirichletBC(W.sub(0), as_vector([0, x]), 4)]
solve(a == L, uh, bcs=bcs)
"""
FLOATING_SOLID = """
V = VectorFunctionSpace(RectangleMesh(6, 2, 3, 1), "CG", 1)
u, v, uh = TrialFunction(V), TestFunction(V), Function(V)
x, y = SpatialCoordinate(V.mesh())
k = Constant(1.2)
a = (2e9 * inner(sym(grad(u)), sym(grad(v))) + 1e9 * k * div(u) * div(v)) * dx
L = 1e6 * y * v[0] * ds(2) - 1e6 * y * v[0] * ds(1)
rigid = VectorSpaceBasis([Function(V).interpolate(as_vector(r)) for r in ([1, 0], [0, 1], [-y, x])])
rigid.orthonormalize()
options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12}
solve(a == L, uh, nullspace=rigid, solver_parameters=options)
"""


@pytest.mark.parametrize(
    ("script", "keywords"),
    [(HELMHOLTZ, ""), (MIXED_POISSON, "bcs=bcs, "), (FLOATING_SOLID, "nullspace=rigid, ")],
    ids=["Helmholtz", "mixed Poisson", "elasticity"],
)
def test_the_uncertain_script_gives_the_plain_solution(script, keywords):
    plain = ["from firedrake import *", *script.splitlines()]
    uncertain = [
        "import scipy.stats, slspg",
        *plain[:-1],
        f"system = slspg.from_forms(a == L, {keywords}laws={{k: scipy.stats.uniform(1, 0.5)}})",
        "uh.assign(slspg.solve(system, degree=6).expansion({k: 1.2}))",
    ]
    assert sum(line.startswith("+") for line in difflib.ndiff(plain, uncertain)) <= 5
    exec("\n".join(plain), expected := {})
    exec("\n".join(uncertain), found := {})
    for ours, theirs in zip(found["uh"].dat, expected["uh"].dat, strict=True):
        size = abs(theirs.data_ro).max()
        assert ours.data_ro == pytest.approx(theirs.data_ro, abs=1e-6 * size)
