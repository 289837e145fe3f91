"""`qoi_tolerance`, against published values and a loop around Firedrake's own solver."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from plain_loop import Plain, uniform
from scipy import stats

import slspg


@cache
def duct(kind):
    """Heat in a duct of 2 cm, at room temperature, with the outlet's temperature as the output."""
    space = fd.FunctionSpace(fd.RectangleMesh(12, 6, 0.04, 0.02), "CG", 1)
    u, v, (x, y) = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(space.mesh()),
    )
    a, b, c = (fd.Constant(0) for _ in "abc")
    conductivity = {
        "affine": 1 + a * fd.sin(100 * x) + b * y * 30,
        "convection": 1 + a * fd.sin(100 * x),
        "exponential": fd.exp(a * fd.sin(100 * x) + b * y * 50),
        "entangled": 1.2 + fd.tanh(a * fd.sin(100 * x) + b * y * 50 + c),
    }[kind]
    form = conductivity * fd.dot(fd.grad(u), fd.grad(v))
    if kind == "convection":
        form += 60 * (1 + b) * u.dx(0) * v
    dx, bcs = fd.dx(degree=3), [fd.DirichletBC(space, 293, [1, 3])]
    laws = dict.fromkeys((a, b, c), uniform(-0.6, 0.6))
    return Plain(form * dx, 1e4 * (2 + c) * v * dx, bcs, laws, 50 * v * fd.ds(2), nodes=7)


def true_error(plain, run):
    outputs, (mean, std) = run.expansion.outputs, plain.statistics
    return max(abs(outputs.mean[0] - mean), abs(outputs.std[0] - std)) / std


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral", "goal"])
@pytest.mark.parametrize(
    ("kind", "rank"),
    [
        ("affine", "full"),
        ("affine", "low"),
        ("convection", "full"),
        ("convection", "low"),
        ("exponential", "full"),
    ],
)
def test_the_tolerance_is_met_and_the_estimate_is_safe(kind, rank, method):
    run = duct(kind).check(method, 1e-4, qoi_tolerance=1e-4, rank=rank)
    assert true_error(duct(kind), run) <= 5 * run.summary()["qoi_estimate"] <= 5e-4


@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_sampled_expectations(method):
    run = duct("entangled").check(method, 1e-3, qoi_tolerance=1e-3)
    assert true_error(duct("entangled"), run) <= 5 * run.summary()["qoi_estimate"] <= 5e-3


@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_an_output_that_does_not_separate(method):
    """The flow through a column of lognormal layers is Δh / Σ(Δx/K)."""
    space, dx = fd.FunctionSpace(fd.IntervalMesh(20, 100.0), "CG", 1), fd.dx(degree=1)
    u, v, (x,) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    xi, bcs = (
        [fd.Constant(0) for _ in range(5)],
        [fd.DirichletBC(space, 10, 1), fd.DirichletBC(space, 9, 2)],
    )
    K = 1e-4 * fd.exp(sum(c * fd.cos(np.pi * m * x / 100) / 2 for m, c in enumerate(xi)))
    laws, flow = dict.fromkeys(xi, slspg.law("normal")), -K * u.dx(0) / 100 * dx
    system = slspg.from_forms(K * u.dx(0) * v.dx(0) * dx, 0, bcs, laws=laws, outputs=[flow])
    run = slspg.solve(system, method, qoi_tolerance=0.05)

    samples = stats.norm.ppf(stats.qmc.Sobol(5, seed=1).random(2**16))
    shapes = np.cos(np.pi * np.outer(range(5), np.arange(2.5, 100, 5)) / 100) / 2
    exact = 1e-4 / (5 * np.exp(-samples @ shapes)).sum(axis=1)
    errors = np.abs([run.outputs.mean[0] - exact.mean(), run.outputs.std[0] - exact.std()])
    assert errors.max() / exact.std() <= run.qoi_estimate <= 0.05


@pytest.mark.parallel([1, 2])
def test_a_rare_combination_of_switches():
    """Three coolers that each work nine times in ten. The variance lies where none does."""
    laws = {"on": [stats.bernoulli(0.9)] * 3}
    system = slspg.from_matrices(
        [(np.eye(1), "1e-3 + sum(on)")], [np.ones(1)], laws=laws, outputs=[np.eye(1)]
    )
    run, working = slspg.solve(system, qoi_tolerance=0.05), stats.binom(3, 0.9)
    mean, square = (working.expect(lambda n, p=p: (1e-3 + n) ** -p) for p in (1, 2))
    std = np.sqrt(square - mean**2)
    assert (run.outputs.mean[0], run.outputs.std[0]) == pytest.approx((mean, std), abs=0.05 * std)


def test_the_estimate_covers_the_fit_of_a_nonlinear_output():
    """u(1) is the normal load itself, so its excess over 2 has closed moments."""
    space, load = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1), fd.Constant(0)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    system = slspg.from_forms(
        u.dx(0) * v.dx(0) * fd.dx == load * v * fd.ds(2),
        fd.DirichletBC(space, 0, 1),
        laws={load: stats.norm()},
        outputs=[lambda u: max(u.dat.data_ro.max() - 2, 0)],
    )
    with pytest.warns(slspg.AccuracyWarning, match="may not be met for the nonlinear output"):
        run = slspg.solve(system, qoi_tolerance=1e-4)
    mean, square = (stats.norm.expect(lambda x, p=p: (x - 2) ** p, lb=2) for p in (1, 2))
    error = abs(run.outputs.std[0] / np.sqrt(square - mean**2) - 1)
    assert 1e-4 < error <= run.qoi_estimate < 0.1 and len(run.warnings) == 1


@pytest.mark.parallel(3)
@pytest.mark.parametrize("rank", ["full", "low"])
def test_on_several_ranks(rank):
    duct("convection").check("galerkin", 1e-4, qoi_tolerance=1e-4, rank=rank)


def test_a_saddle_point_whose_dual_has_fields_in_other_units():
    mesh = fd.RectangleMesh(6, 6, 100.0, 100.0)
    space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "DG", 0)
    (s, p), (t, q), n = fd.TrialFunctions(space), fd.TestFunctions(space), fd.FacetNormal(mesh)
    (x, y), k = fd.SpatialCoordinate(mesh), [fd.Constant(1) for _ in range(3)]
    permeability = fd.conditional(x + y < 70, k[0], fd.conditional(x > y, k[1], k[2]))
    a = (1e-3 / permeability * fd.dot(s, t) - p * fd.div(t) - q * fd.div(s)) * fd.dx
    load = -2e6 * fd.dot(t, n) * fd.ds(1) - 1e5 * fd.dot(t, n) * fd.ds(2)
    laws = [uniform(1e-13, 3e-13), uniform(2e-14, 5e-14), uniform(5e-13, 1e-12)]
    system = slspg.from_forms(
        a,
        load,
        [fd.DirichletBC(space.sub(0), 0, [3, 4])],
        laws=dict(zip(k, laws, strict=True)),
        outputs=[fd.dot(t, n) * fd.ds(2), q * fd.dx],
    )
    exact = slspg.solve(system, degree=6).expansion.outputs
    found = slspg.solve(system, qoi_tolerance=1e-3, rank="low").expansion.outputs
    assert abs(np.array([found.mean - exact.mean, found.std - exact.std]) / exact.std).max() < 1e-3


def test_modes_go_only_where_the_output_needs_them():
    """Two unknowns that have nothing to do with each other, and an output of the first."""
    laws = {"a": uniform(1, 3), "b": uniform(0.1, 3)}
    terms = [(np.diag([1.0, 0]), "a"), (np.diag([0, 1.0]), "b")]
    system = slspg.from_matrices(terms, [np.ones(2)], laws=laws, outputs=np.eye(1, 2))
    u = slspg.solve(system, qoi_tolerance=1e-7).expansion
    mean = np.log(3) / 2
    std = np.sqrt(1 / 3 - mean**2)
    assert (u.outputs.mean[0], u.outputs.std[0]) == pytest.approx((mean, std), abs=1e-7 * std)
    assert u.basis.degrees[1] <= 1 and u.basis.degrees[0] >= 6


def test_it_needs_an_output():
    system = slspg.from_matrices([(np.eye(2), "a")], [np.ones(2)], laws={"a": uniform(1, 3)})
    with pytest.raises(slspg.InputError, match="needs outputs"):
        slspg.solve(system, qoi_tolerance=1e-3)
