"""Sums over weighted samples, against the dense oracle and closed forms."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from dense_oracle import Oracle, normal_rule, piecewise_rule, stiffness, tensor
from mpi4py import MPI
from plain_loop import Plain, uniform
from scipy import sparse

import slspg
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.chaos.rules.samples import induced_rule
from slspg.solvers.equations import sampled

pytestmark = pytest.mark.filterwarnings("ignore:the spot check")
METHODS = {"galerkin": "eta_A", "residual": "eta_r", "pseudospectral": "eta_e", "goal": "eta_Q"}
CELLS = 9
X = (np.arange(CELLS)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / CELLS
FUNCTIONALS = np.random.default_rng(0).random((2, CELLS - 1))
DIFFERENCES = np.diff(np.eye(CELLS - 1), axis=0, prepend=0, append=0)


@cache
def rod():
    def kappa(t):
        return (1.3 + np.tanh(t[0] * X + t[1] * np.cos(3 * X))).mean(axis=1)

    def load(t):
        source = np.exp(X * t[1])
        shares = [
            (source * weight).mean(axis=1) / CELLS for weight in (X[0] * CELLS, X[0, ::-1] * CELLS)
        ]
        return (
            shares[0][:-1]
            + shares[1][1:]
            + np.eye(CELLS - 1)[-1] * CELLS * kappa(t)[-1] * 0.1 * t[0]
        )

    rule = tensor(normal_rule(60), piecewise_rule([-1, 1], count=16))
    oracle = Oracle(
        lambda t: CELLS * stiffness(kappa(t)), load, rule, 3, lambda t: (2 + t[1]) * FUNCTIONALS
    )
    parameters = {
        "mesh": {"cells": [CELLS]},
        "fields": {},
        "variables": {"a": {}, "b": {"distribution": "uniform", "lower": -1, "upper": 1}},
        "pde": {"diffusivity": "1.3 + tanh(a * x + b * cos(3 * x))", "source": "exp(x * b)"},
        "boundary": [{"dirichlet": "0.1 * a * x"}],
        "qoi": {"kind": "random", "count": 2, "scale": "2 + b"},
    }
    return oracle, slspg.from_file("diffusion-1", parameters)


def distance(run, **how):
    """From the exact minimiser, as a share of that minimiser's own error."""
    oracle = rod()[0]
    expected = oracle.solve(run.method, **how)
    pairs = oracle.values(run.expansion) - expected, oracle.u - expected
    return np.sqrt(np.divide(*(oracle.rule[1] @ np.square(v).sum(axis=1) for v in pairs)))


def solve(method, **settings):
    return slspg.solve(rod()[1], method, degree=3, expectations="sampled", **settings)


@pytest.mark.parametrize("degree", [0, 3, 12])
def test_the_weighted_samples_integrate_the_products_of_the_basis(degree):
    laws = [slspg.law("normal"), slspg.law("gamma", shape=2), slspg.law("triang", c=0.3)]
    basis = index_set(Variables(["a", "b", "c"], laws), degree, "hyperbolic")
    rule = induced_rule(basis, 2**14, seed=0)
    psi = basis(rule.points)
    assert psi.T * rule.weights @ psi == pytest.approx(np.eye(len(basis)), abs=0.05)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", METHODS)
def test_more_points_approach_the_exact_minimiser(method):
    few, many = (distance(solve(method, samples=count)) for count in (128, 8192))
    assert many < min(few / 4, 0.03)


def test_each_method_is_the_best_in_its_own_norm_and_reports_it():
    oracle = rod()[0]
    runs = {method: solve(method, errors="all") for method in METHODS}
    true = {method: oracle.errors(oracle.values(run.expansion)) for method, run in runs.items()}
    for method, name in METHODS.items():
        assert true[method][name] <= 1.02 * min(errors[name] for errors in true.values())
        run = runs[method]
        assert abs(run.errors[name] - true[method][name]) <= 5 * run.standard_errors[name]
        assert run.standard_errors[name] < 0.3 * run.errors[name]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("matrix", "dense"),
    [
        ("identity", lambda t: np.eye(CELLS - 1)),
        (DIFFERENCES, lambda t: DIFFERENCES),
        (lambda t: np.diag(np.exp(X[1:, 0] * t[1])), None),
    ],
    ids=["identity", "rectangular", "varying"],
)
def test_weightings(matrix, dense):
    run = solve("weighted", samples=2048, weighting=slspg.Weighting(matrix, "2 + b"))
    assert distance(run, weighting=lambda t: (2 + t[1]) * (dense or matrix)(t)) < 0.06


@pytest.mark.parametrize("name", ["jacobi", "mean-inverse"])
def test_weightings_by_the_mean(name):
    oracle = rod()[0]
    mean = np.tensordot(oracle.rule[1], oracle.a, 1)
    matrix = np.linalg.inv(mean if name == "mean-inverse" else np.diag(np.diag(mean)))
    run = solve("weighted", samples=2048, weighting=slspg.Weighting(name))
    assert distance(run, weighting=lambda t: matrix) < 0.06


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_neither_the_operator_nor_a_lack_of_memory_changes_the_answer(method, monkeypatch):
    kept = solve(method, rtol=1e-11).expansion.coefficients
    assert solve(method, rtol=1e-11, operator="nest").expansion.coefficients == pytest.approx(
        kept, abs=1e-9
    )
    monkeypatch.setattr(sampled, "KEPT_FRACTION", 0)
    assert solve(method, rtol=1e-11).expansion.coefficients == pytest.approx(kept, abs=1e-12)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
def test_the_points_do_not_depend_on_the_ranks(method):
    def std(comm):
        space = fd.FunctionSpace(fd.UnitSquareMesh(5, 5, comm=comm), "CG", 1)
        u, v, k = fd.TrialFunction(space), fd.TestFunction(space), [fd.Constant(0) for _ in "abcd"]
        x, y = fd.SpatialCoordinate(space.mesh())
        a = (2 + fd.tanh(k[0] * x + k[1] * y + k[2] * k[3] / 4)) * fd.dot(
            fd.grad(u), fd.grad(v)
        ) + u.dx(0) * v
        laws, bc = dict.fromkeys(k, slspg.law("normal")), fd.DirichletBC(space, x, "on_boundary")
        system = slspg.from_forms(a * fd.dx(degree=2), v * fd.dx, bc, laws=laws, outputs=v * fd.dx)
        run = slspg.solve(system, method, degree=2, expectations="sampled", rtol=1e-11, check=0)
        return run.expansion.outputs.std

    assert std(MPI.COMM_WORLD) == pytest.approx(std(MPI.COMM_SELF), rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("tolerance", [1e-2, 1e-6])
def test_an_adaptive_basis_meets_its_tolerance(method, tolerance):
    scale = "exp(sum([0.4 * k[0], 0.1 * k[1], 0.01 * k[2]]))"
    laws = {"k": [slspg.law("normal")] * 6}
    system = slspg.from_matrices(
        [(np.eye(2), scale)], [np.ones(2)], laws=laws, outputs=np.eye(1, 2)
    )
    run = slspg.solve(system, method, tolerance=tolerance, expectations="sampled")
    variance = 0.4**2 + 0.1**2 + 0.01**2
    assert run.expansion.outputs.std[0] == pytest.approx(
        np.sqrt(np.exp(variance) * np.expm1(variance)), rel=3 * tolerance
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_fields_in_a_mixed_form_its_boundary_values_and_its_output(method):
    line = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    space, a, b = line * line, fd.Constant(0), fd.Constant(0)
    (u, p), (v, q), (x,) = (
        fd.TrialFunctions(space),
        fd.TestFunctions(space),
        fd.SpatialCoordinate(line.mesh()),
    )
    kappa, dx = 2 + fd.sin(a * x + b), fd.dx(degree=3)
    form = (kappa * u.dx(0) * v.dx(0) + p.dx(0) * q.dx(0) + p * v) * dx
    bcs = [
        fd.DirichletBC(space.sub(0), fd.cos(a * (x + 1) + b), 1),
        fd.DirichletBC(space.sub(1), 1, 2),
    ]
    plain = Plain(form, q * dx, bcs, {a: uniform(0, 1), b: uniform(0, 1)}, kappa * v * dx)
    plain.check(method, degree=5, expectations="sampled")


def test_too_few_points_are_refused():
    with pytest.raises(slspg.InputError, match=r"solve\.samples: 10 modes need at least 20"):
        solve("galerkin", samples=12)


def chain(contrast, unit):
    """Springs in a row, of which the middle third is `contrast` times as stiff."""
    x = np.linspace(0, 1, 300)
    sizes = unit * np.where(abs(x - 0.5) < 1 / 6, contrast, 1)

    def assemble(t):
        k = sizes * (1.5 + np.tanh(0.4 * t[0] * x + 0.3 * t[1] * np.cos(3 * x) + 0.2 * t[2]))
        return sparse.csr_array(stiffness(k)), np.ones(len(x) - 1)

    return slspg.from_function(assemble, laws={"t": [slspg.law("normal")] * 3})


@pytest.mark.parametrize(
    ("method", "contrast", "unit"),
    [("galerkin", 1e7, 1), ("galerkin", 1, 1e-100), ("residual", 1, 1e60), ("residual", 1e2, 1)],
)
def test_the_default_solve_is_within_a_thousandth_whatever_single_precision_does(
    method, contrast, unit
):
    system = chain(contrast, unit)
    quick, exact = (
        slspg.solve(system, method, degree=3, rtol=rtol, check=0).expansion.coefficients
        for rtol in (None, 1e-9)
    )
    assert np.linalg.norm(quick - exact) < 3e-3 * np.linalg.norm(exact[:, 1:])
