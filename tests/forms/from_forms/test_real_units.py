"""Ordinary problems in SI units, with large means or moving sources, against a plain loop."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import div, dot, ds, dx, grad, inner, sym
from plain_loop import Plain, uniform

import slspg

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
METHODS = ["galerkin", "residual", "pseudospectral", "goal"]
WELL_CONDITIONED = ["galerkin", "pseudospectral", "goal"]


def scalar(mesh=None):
    space = fd.FunctionSpace(mesh or fd.UnitSquareMesh(8, 8), "CG", 1)
    return space, fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1), fd.Constant(1)


def poisson(source, laws, mesh=None, nodes=8):
    space, u, v, p, q = scalar(mesh)
    load = source(*fd.SpatialCoordinate(space.mesh()), p, q) * v * dx(degree=3)
    laws, bcs = dict(zip((p, q), laws, strict=False)), [fd.DirichletBC(space, 0, "on_boundary")]
    return Plain(dot(grad(u), grad(v)) * dx, load, bcs, laws, v * dx, nodes)


@cache
def load_with_zero_mean():
    return poisson(lambda x, y, p, q: p * y + q * x, [slspg.law("normal", mean=0, std=1e3)] * 2)


@cache
def laser_spot():
    def source(x, y, p, q):
        return 1e6 * fd.exp(-((x - p) ** 2 + (y - q) ** 2) / 2e-6)

    return poisson(source, [uniform(3e-3, 7e-3)] * 2, fd.SquareMesh(20, 20, 1e-2))


@cache
def recharge_on_a_map():
    mesh = fd.RectangleMesh(8, 8, 4e5 + 200, 6e6 + 200, originX=4e5, originY=6e6)
    return poisson(lambda x, y, p, _: ((y - p) / 90) ** 4, [uniform(6e6 + 80, 6e6 + 120)], mesh)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("problem", [load_with_zero_mean, laser_spot, recharge_on_a_map])
def test_a_load_is_right_whatever_its_mean_or_place(problem, method):
    problem().check(method, degree=6)


@cache
def darcy():
    mesh = fd.RectangleMesh(6, 6, 300, 100)
    space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (flux, p), (w, q), k = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Constant(1)
    mobility = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 150, k, 3e-15) / 1e-3
    a, normal = (dot(flux, w) / mobility - div(w) * p - div(flux) * q) * dx, fd.FacetNormal(mesh)
    bcs = [fd.DirichletBC(space.sub(0), fd.Constant((0, 0)), (3, 4))]
    laws = {k: slspg.law("lognormal", mu=np.log(1e-15), sigma=0.4)}
    return Plain(a, -2e6 * dot(w, normal) * ds(1), bcs, laws, dot(w, normal) * ds(2))


@cache
def consolidation():
    line = fd.FunctionSpace(fd.IntervalMesh(12, 10), "CG", 1)
    space, k, modulus = line * line, fd.Constant(1), fd.Constant(1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    a = ((modulus * u.dx(0) - p) * v.dx(0) + k * p.dx(0) * q.dx(0)) * dx
    bcs = [fd.DirichletBC(space.sub(m), 0, 1) for m in (0, 1)]
    laws = {k: uniform(1e-13, 2e-13), modulus: uniform(2e10, 3e10)}
    return Plain(a, 1e-8 * q * ds(2), bcs, laws, v * ds(2))


@cache
def rubber_with_pressure():
    mesh = fd.RectangleMesh(4, 4, 0.02, 0.02)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), shear = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Constant(1)
    a = (2 * shear * inner(sym(grad(u)), sym(grad(v))) - p * div(v) - q * div(u) - p * q / 2e9) * dx
    bcs, laws = [fd.DirichletBC(space.sub(0), 0, 1)], {shear: uniform(6e7, 9e7)}
    return Plain(a, 1e5 * v[1] * ds(2), bcs, laws, v[1] * ds(2))


@cache
def piezoelectric():
    mesh = fd.RectangleMesh(3, 3, 5e-3, 1e-3)
    space = fd.VectorFunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    e, permittivity = fd.Constant(1), fd.Constant(1)
    a = 8e10 * inner(sym(grad(u)), sym(grad(v))) - permittivity * dot(grad(p), grad(q))
    a += e * (p.dx(1) * v[1].dx(1) + u[1].dx(1) * q.dx(1))
    bcs = [fd.DirichletBC(space.sub(m), 0, 3) for m in (0, 1)]
    laws = {e: uniform(13, 17), permittivity: uniform(6e-9, 9e-9)}
    return Plain(a * dx, -1e6 * v[1] * ds(4), bcs, laws, v[1] * ds(4))


@pytest.mark.parallel([1, 2])
def test_gmres_resolves_a_displacement_beside_a_voltage():
    piezoelectric().check("galerkin", 1e-4, tolerance=1e-6)


@cache
def floating_conductor():
    space, u, v, k, f = scalar()
    x, y = fd.SpatialCoordinate(space.mesh())
    inside = fd.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25)
    a = fd.conditional(inside, k, 1) * dot(grad(u), grad(v)) * dx
    laws = {k: slspg.law("lognormal", mu=np.log(1e7), sigma=0.7), f: uniform(1, 2)}
    return Plain(a, f * v * dx, [fd.DirichletBC(space, 0, "on_boundary")], laws, v * dx, 4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", WELL_CONDITIONED)
@pytest.mark.parametrize(
    "problem", [darcy, consolidation, rubber_with_pressure, floating_conductor]
)
def test_fields_and_materials_of_very_different_sizes(problem, method):
    problem().check(method, degree=5)


@cache
def heated_wall(transfer):
    space, u, v, k, _ = scalar()
    penalty = fd.Constant(transfer)
    a, load = (
        k * dot(grad(u), grad(v)) * dx + penalty * u * v * ds,
        50 * v * dx + 293 * penalty * v * ds,
    )
    bcs = [] if transfer else [fd.DirichletBC(space, 293, "on_boundary")]
    return Plain(a, load, bcs, {k: uniform(0.4, 1.6)}, v * dx, 12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
@pytest.mark.parametrize(
    ("penalty", "method"), [*((0, m) for m in METHODS), *((1e10, m) for m in WELL_CONDITIONED)]
)
def test_an_adaptive_basis_resolves_the_spread_beside_a_large_mean(penalty, method, tolerance):
    run = heated_wall(penalty).check(method, np.sqrt(tolerance), tolerance=tolerance)
    assert run.error_estimate <= tolerance and run.spread_estimate <= np.sqrt(tolerance)


@pytest.mark.filterwarnings("default")
def test_least_squares_on_a_slender_beam_is_right_or_says_why_not():
    space = fd.VectorFunctionSpace(fd.RectangleMesh(30, 2, 2.0, 0.1), "CG", 2)
    u, v, lame, shear = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.Constant(1),
        fd.Constant(1),
    )
    a = (2 * shear * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx
    laws = {lame: uniform(9e10, 1.4e11), shear: uniform(7e10, 9e10)}
    beam = Plain(a, -1e6 * v[1] * ds(2), [fd.DirichletBC(space, 0, 1)], laws, v[1] * ds(2), 5)
    galerkin, residual = (beam.check(method, degree=4) for method in ("galerkin", "residual"))
    assert residual.errors["eta_r"] < galerkin.errors["eta_r"]
    with pytest.raises(slspg.ConvergenceError, match=r"ill-conditioned.*use 'galerkin'"):
        beam.check("residual", degree=3, preconditioner="kronecker")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
@pytest.mark.parametrize("modulus", [1e-9, 1.0, 2e11])
def test_a_body_that_nothing_holds_is_refused_in_any_units(modulus, method):
    space = fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    u, v, k = fd.TrialFunction(space), fd.TestFunction(space), fd.Constant(1)
    a, bcs = k * inner(sym(grad(u)), sym(grad(v))) * dx, [fd.DirichletBC(space.sub(0), 0, 1)]
    system = slspg.from_forms(a, v[0] * dx, bcs, laws={k: uniform(modulus, 2 * modulus)})
    with pytest.raises(slspg.InputError, match=r"singular.*rigid motion"):
        slspg.solve(system, method, degree=2)
