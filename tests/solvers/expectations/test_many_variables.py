"""Several variables: dense tensor quadrature, published benchmarks, and known statistics."""

from functools import cache

import numpy as np
import pytest
from dense_oracle import Oracle, normal_rule, piecewise_rule, stiffness, tensor
from scipy import sparse, stats

import slspg
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.model.separation.separated import matrix_at
from slspg.solvers.settings import Settings
from slspg.solvers.study.driver import Study
from slspg.solvers.study.loop import study

METHODS = ["galerkin", "residual", "pseudospectral", "goal"]
CELLS = 6
X = (np.arange(CELLS)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / CELLS
FUNCTIONALS = np.random.default_rng(0).random((2, CELLS - 1))
NORMAL = {"distribution": "normal"}
UNIFORM = {"distribution": "uniform", "lower": -1, "upper": 1}
CASES = {
    "lognormal": (
        [NORMAL] * 3,
        "exp(0.5*a + 0.4*cos(3*x)*b + 0.3*x*c)",
        lambda a, b, c: np.exp(0.5 * a + 0.4 * np.cos(3 * X) * b + 0.3 * X * c),
        [normal_rule(16)] * 3,
    ),
    "mixed laws": (
        [
            NORMAL,
            {"distribution": "beta", "a": 2, "b": 3},
            {"distribution": "gamma", "shape": 3, "scale": 0.2},
        ],
        "exp(0.4*x*a + (1 - x)*b) + c",
        lambda a, b, c: np.exp(0.4 * X * a + (1 - X) * b) + c,
        [
            normal_rule(14),
            piecewise_rule([0, 1], stats.beta(2, 3).pdf, 10),
            piecewise_rule([0, 2, 8], stats.gamma(3, scale=0.2).pdf, 16),
        ],
    ),
    "exp of bounded and normal variables": (
        [{"distribution": "beta", "a": 2, "b": 3}, UNIFORM, NORMAL],
        "10^(x*a) * exp(1.5*cos(3*x)*b + 0.3*x*c) + x",
        lambda a, b, c: 10 ** (X * a) * np.exp(1.5 * np.cos(3 * X) * b + 0.3 * X * c) + X,
        [
            piecewise_rule([0, 1], stats.beta(2, 3).pdf, 12),
            piecewise_rule([-1, 1], count=14),
            normal_rule(12),
        ],
    ),
    "a product with a kink": (
        [NORMAL, UNIFORM, UNIFORM],
        "exp(a/3)*(1 + x*abs(b - 0.2)) + 0.5*x*(1 + c)",
        lambda a, b, c: np.exp(a / 3) * (1 + X * abs(b - 0.2)) + 0.5 * X * (1 + c),
        [
            normal_rule(16),
            piecewise_rule([-1, 0.2, 1], count=10),
            piecewise_rule([-1, 1], count=12),
        ],
    ),
    "five variables, not separable": (
        [UNIFORM] * 5,
        "sqrt(4 + x*a + b*c/2 + sin(x + d/2)/2) + 0.2*e",
        lambda a, b, c, d, e: np.sqrt(4 + X * a + b * c / 2 + np.sin(X + d / 2) / 2) + 0.2 * e,
        [piecewise_rule([-1, 1], count=6)] * 5,
    ),
    "four variables, lognormal with a uniform factor": (
        [NORMAL, NORMAL, NORMAL, UNIFORM],
        "(2 + d/2)*exp(0.2*a + 0.2*x*b + 0.1*x*x*c)",
        lambda a, b, c, d: (2 + d / 2) * np.exp(0.2 * a + 0.2 * X * b + 0.1 * X * X * c),
        [normal_rule(9)] * 3 + [piecewise_rule([-1, 1], count=9)],
    ),
}


def rod(laws, diffusivity, source="1", **more):
    return slspg.from_file(
        "diffusion-1",
        {
            "mesh": {"lower": [0], "upper": [1], "cells": [CELLS]},
            "fields": {},
            "variables": dict(zip("abcde", laws, strict=False)),
            "pde": {"diffusivity": diffusivity, "source": source},
            "qoi": {"kind": "integral"},
        }
        | more,
    )


@cache
def oracle_and_system(case):
    laws, text, kappa, rules = CASES[case]

    def load(t):
        lifted = np.eye(CELLS - 1)[-1] * CELLS * kappa(*t)[-1].mean() * (0.1 + t[1] / 20)
        return (2 + np.sin(t[0])) / CELLS + lifted

    oracle = Oracle(
        lambda t: CELLS * stiffness(kappa(*t).mean(axis=1)),
        load,
        tensor(*rules),
        2,
        lambda t: (2 + t[1]) * FUNCTIONALS,
    )
    more = {
        "qoi": {"kind": "random", "count": 2, "scale": "2 + b"},
        "boundary": [{"dirichlet": "x*(0.1 + b/20)"}],
    }
    return oracle, rod(laws, text, "2 + sin(a)", **more)


def on_ranks(*cases):
    """Each case on one rank and on two, but for the slowest."""
    both = pytest.mark.parallel(2)
    return [*cases, *(pytest.param(c, marks=both) for c in cases if not c.startswith("five"))]


@pytest.mark.parametrize("case", on_ranks(*CASES))
def test_all_methods_match_dense_tensor_quadrature(case):
    oracle, system = oracle_and_system(case)
    shared = Study(system, Settings(errors="all"))
    for method in METHODS:
        run = next(study(shared, method, index_set(system.variables, 2)))
        oracle.check(run, 1e-6)
        assert len(run.errors) == 4
        assert not run.standard_errors, "on so small a mesh, no rule need be random"


@pytest.mark.parametrize(
    "settings",
    [
        {"operator": "nest"},
        {"expectations": "quadrature"},
        {"operator": "nest", "expectations": "analytic"},
    ],
)
def test_lognormal_by_the_general_routes(settings):
    oracle, system = oracle_and_system("lognormal")
    for method in METHODS[:2]:
        oracle.check(slspg.solve(system, method, degree=2, **settings), 1e-6)


@pytest.mark.parametrize("method", METHODS[:2])
@pytest.mark.parametrize("rough", ["source", "boundary"])
def test_an_exponential_field_with_rough_data(rough, method):
    def kappa(t):
        return np.exp(X * t[0] + 0.4 * (1 - X) * t[1]).mean(axis=1)

    def load(t):
        lifted = np.eye(CELLS - 1)[-1] * CELLS * kappa(t)[-1]
        return abs(t[0] - 0.2) * (lifted if rough == "boundary" else np.ones(CELLS - 1) / CELLS)

    rule = tensor(piecewise_rule([-1, 0.2, 1], count=16), normal_rule(20))
    oracle = Oracle(lambda t: CELLS * stiffness(kappa(t)), load, rule, 5)
    data = {"source": 0, "boundary": 0, rough: "abs(a - 0.2)"}
    more = {"boundary": [{"dirichlet": f"x*{data['boundary']}"}]}
    system = rod([UNIFORM, NORMAL], "exp(x*a + 0.4*(1 - x)*b)", data["source"], **more)
    oracle.check(slspg.solve(system, method, degree=5), 1e-8)


def test_a_slanted_kink_is_reported_as_inexact():
    system = rod([UNIFORM] * 2, "1", "abs(a - b)")
    with pytest.warns(slspg.AccuracyWarning, match="accurate only"):
        run = slspg.solve(system, degree=2)
    assert run.summary()["mean_max"] == pytest.approx(2 / 3 / 8, rel=1e-4)


def outputs(laws, source, degree, method, **more):
    return slspg.solve(rod(laws, "1", source, **more), method, degree=degree).expansion.outputs


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("law", "ratio"),
    [
        ({"distribution": "normal", "mean": 10, "std": 0.1}, 0.01),
        (
            {
                "distribution": "normal",
                "mean": 188000,
                "std": 3760,
                "lower": 180480,
                "upper": 195520,
            },
            3307.392485 / 188000,
        ),
        ({"distribution": "beta", "a": 513, "b": 512}, 0.015609756 / 0.500487805),
        ({"distribution": "lognormal", "mu": 1, "sigma": 0.3}, np.sqrt(np.expm1(0.09))),
    ],
)
def test_laws_that_break_other_tools(law, ratio, method):
    found = outputs([law], "a", 6, method)
    assert found.std / found.mean == pytest.approx([ratio], rel=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_sobol_indices_of_fifteen_variables(method):
    law = {"distribution": "uniform", "lower": 0, "upper": 1, "count": 15}
    found = outputs([law], " + ".join(f"a[{k}]" for k in range(15)), 2, method)
    assert found.sobol_first == pytest.approx(np.full((1, 15), 1 / 15), rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_sobol_indices_of_the_ishigami_function(method):
    law = {"distribution": "uniform", "lower": -np.pi, "upper": np.pi}
    system = rod([law] * 3, "1", "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)")
    expansion = slspg.solve(system, method, degree=14).expansion
    assert expansion.outputs.sobol_first[0] == pytest.approx([0.3139, 0.4424, 0], abs=5e-5)
    assert expansion.outputs.sobol_total[0, 2] == pytest.approx(0.2437, abs=5e-5)
    assert expansion.sobol(total=True)[2].dat.data_ro.max() == pytest.approx(0.2437, abs=5e-5)


def test_statistics_of_scaled_outputs():
    # q = (a·b, 2·a·b), with a standard normal and b uniform on [1, 3].
    laws = {"a": slspg.law("normal"), "b": slspg.law("uniform", lower=1, upper=3)}
    system = slspg.from_matrices(
        np.eye(1), [(np.ones(1), "a")], laws=laws, outputs=[(np.array([[1.0], [2]]), "b")]
    )
    found = slspg.solve(system, degree=1).expansion.outputs
    assert found.covariance == pytest.approx(13 / 3 * np.array([[1, 2], [2, 4]]))
    assert found.sobol_first[0] == pytest.approx([12 / 13, 0])
    assert found.sobol_total[0] == pytest.approx([1, 1 / 13])
    b, weights = piecewise_rule([1, 3])
    above = weights @ stats.norm.sf(2 / b)
    assert found.exceedance(2)[0] == pytest.approx(above, abs=3e-4)
    assert found.quantiles([0.5, 1 - above]) == pytest.approx(np.array([[0, 0], [2, 4]]), abs=1e-2)


def affine_benchmark(count, cells, **element):
    terms = ["1"]
    for m in range(1, count + 1):
        k = int(-0.5 + np.sqrt(0.25 + 2 * m))
        along_x = m - k * (k + 1) // 2
        terms.append(
            f"0.547/{m**2} * cos({2 * along_x}*pi*x) * cos({2 * (k - along_x)}*pi*y) * a[{m - 1}]"
        )
    mesh = {"lower": [0, 0], "upper": [1, 1], "cells": [cells, cells]}
    return rod([UNIFORM | {"count": count}], " + ".join(terms), mesh=mesh, element=element)


def test_published_energy_with_one_variable():
    run = slspg.solve(affine_benchmark(1, 16, quadrature_degree=5), degree=1)
    assert run.summary()["energy"] == pytest.approx(0.189178868, abs=1e-9)


@pytest.mark.parallel([1, 2])
def test_affine_benchmark_with_eight_variables():
    summary = slspg.solve(
        affine_benchmark(8, 128, quadrature_degree=3), degree=3, errors="none"
    ).summary()
    assert summary["mean_l2"] == pytest.approx(5.4175867, abs=1e-7)
    assert summary["variance_sum"] == pytest.approx(0.20445848, abs=1e-8)


def test_adaptation_reaches_the_published_energy():
    shared = Study(affine_benchmark(20, 32, degree=2), Settings(errors="none"))
    steps = [run.summary() for run in study(shared, "galerkin", tolerance=1e-3)]
    assert steps[-1]["n_psi"] <= 250
    assert steps[-1]["error_estimate"] <= 1e-3 < steps[-2]["error_estimate"]
    assert steps[-1]["energy"] == pytest.approx(0.190117126, rel=3e-6)
    # Galerkin orthogonality gives the true error from the energy of a much finer solution.
    *_, finer = study(shared, "galerkin", tolerance=1.5e-4)
    for step in steps:
        true = np.sqrt(1 - (step["energy"] / finer.summary()["energy"]) ** 2)
        assert 0.5 < step["error_estimate"] / true < 2
    # The published 87 modes are not listed, so the 87 of most energy must do at least as well.
    basis, coefficients = finer.expansion.basis, finer.expansion.coefficients
    mean = sparse.csr_array(matrix_at(shared.system, basis.variables.centre).getValuesCSR()[::-1])
    best = np.argsort(-np.einsum("ik,ik->k", coefficients, mean @ coefficients))[:87]
    energy = next(study(shared, "galerkin", Basis(basis.variables, basis.indices[best]))).summary()[
        "energy"
    ]
    assert 0.19011686 <= energy <= finer.summary()["energy"] <= 0.190117126


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", on_ranks("lognormal", "five variables, not separable"))
def test_adaptive_estimates_follow_the_true_error(case, method):
    oracle, system = oracle_and_system(case)
    name = dict(zip(METHODS, ["eta_A", "eta_r", "eta_e", "eta_Q"], strict=True))[method]
    for run in study(Study(system, Settings(errors="none")), method, tolerance=1e-2):
        true = np.sqrt(oracle.errors(oracle.values(run.expansion))[name])
        assert 0.5 < run.error_estimate / true < 2
    assert run.error_estimate <= 1e-2


def test_adaptation_looks_past_modes_that_vanish():
    system = rod([UNIFORM] * 4, "1", "1 + cos(3*a) + b*c*d")
    run = slspg.solve(system, tolerance=1e-6)
    variance = 0.5 + np.sin(6) / 12 - (np.sin(3) / 3) ** 2 + 1 / 27
    assert run.summary()["variance_max"] == pytest.approx(variance / 64, rel=1e-9)
    assert len(run.expansion.basis) < 30


def test_adaptation_that_cannot_succeed_says_so():
    system = rod([UNIFORM], "1", "1 if a > 0.1 else 0")
    with pytest.raises(slspg.ConvergenceError, match="adaptive basis did not converge"):
        slspg.solve(system, tolerance=1e-6, errors="none")
