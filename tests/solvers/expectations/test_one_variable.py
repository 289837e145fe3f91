"""Other laws, kinks and coefficients than the paper's, against dense least squares."""

import numpy as np
import pytest
from dense_oracle import Oracle, normal_rule, piecewise_rule, stiffness, tensor
from scipy import stats

import slspg

METHODS = ["galerkin", "residual", "pseudospectral", "goal"]
CELLS = 8
GAUSS_POINTS = (np.arange(CELLS)[:, None] + 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)) / CELLS
GRADED = np.append(0, 0.25 ** np.arange(40.0)[::-1])
CASES = {
    "a jump in the source": (
        {"distribution": "normal"},
        ("exp(x*xi/2)", lambda x, t: np.exp(x * t / 2)),
        ("2 if xi > 0.3 else -1", lambda t: 2 if t > 0.3 else -1),
        piecewise_rule([-13, -6, -2, 0.3, 3, 7, 13], stats.norm.pdf),
    ),
    "a kink in the operator": (
        {"distribution": "uniform", "lower": -1, "upper": 2},
        ("1 + x*abs(xi - 0.4)", lambda x, t: 1 + x * abs(t - 0.4)),
        ("xi", lambda t: t),
        piecewise_rule([-1, 0.4, 2]),
    ),
    "a moving interface": (
        {"distribution": "uniform", "lower": 0, "upper": 1},
        ("10 if x < xi else 1", lambda x, t: np.where(x < t, 10.0, 1.0)),
        ("1", lambda t: 1),
        piecewise_rule([0, *GAUSS_POINTS.ravel(), 1], count=8),
    ),
    "singular ends of the law and the source": (
        {"distribution": "gamma", "shape": 0.6, "scale": 0.5},
        ("1 + sin(x*xi)^2", lambda x, t: 1 + np.sin(x * t) ** 2),
        ("log(xi)", np.log),
        piecewise_rule([*GRADED, 3, 6, 10, 15, 22, 30, 45], stats.gamma(0.6, scale=0.5).pdf),
    ),
    "a narrow window": (
        {"distribution": "beta", "a": 2, "b": 3},
        ("1 + x*xi", lambda x, t: 1 + x * t),
        ("1000 if abs(xi - 0.5) < 1e-4 else xi", lambda t: 1000 if abs(t - 0.5) < 1e-4 else t),
        piecewise_rule([0, 0.4999, 0.5001, 1], stats.beta(2, 3).pdf),
    ),
    "a law with a kink of its own": (
        {"distribution": "triang", "c": 0.3, "loc": 1, "scale": 2},
        ("xi^x", lambda x, t: t**x),
        ("sqrt(xi)", np.sqrt),
        piecewise_rule([1, 1.6, 3], stats.triang(0.3, 1, 2).pdf),
    ),
    "a law with no classical family": (
        {"distribution": "weibull_min", "c": 2},
        ("1 + x*xi", lambda x, t: 1 + x * t),
        ("cos(xi)", np.cos),
        piecewise_rule([0, 1, 3, 6, 9], stats.weibull_min(2).pdf),
    ),
    "a narrow law far from zero": (
        {"distribution": "normal", "mean": 1000, "std": 0.01},
        ("exp(30*x*(xi - 1000))", lambda x, t: np.exp(30 * x * (t - 1000))),
        ("1", lambda t: 1),
        normal_rule(40, 1000, 0.01),
    ),
}


def rod(law, diffusivity, source, **more):
    return slspg.from_file(
        "diffusion-1",
        {
            "mesh": {"lower": [0], "upper": [1], "cells": [CELLS]},
            "fields": {},
            "variables.xi": law,
            "pde": {"diffusivity": diffusivity, "source": source},
            "qoi": {"kind": "random", "count": 3, "scale": "2 + sin(xi)"},
        }
        | more,
    )


@pytest.mark.parametrize("case", CASES)
def test_all_methods_match_dense_least_squares(case):
    law, kappa, source, rule = CASES[case]
    functionals = np.random.default_rng(0).random((3, CELLS - 1))
    oracle = Oracle(
        lambda t: CELLS * stiffness(kappa[1](GAUSS_POINTS, t[0]).mean(axis=1)),
        lambda t: np.full(CELLS - 1, source[1](t[0]) / CELLS),
        tensor(rule),
        4,
        lambda t: (2 + np.sin(t[0])) * functionals,
    )
    system = rod(law, kappa[0], source[0])
    for method in METHODS:
        oracle.check(slspg.solve(system, method, degree=4, errors="all"), 1e-8)


def test_zero_data_gives_the_zero_solution():
    system = rod({"distribution": "normal"}, "exp(x*xi)", "0")
    for method in METHODS:
        summary = slspg.solve(system, method, degree=3, errors="all").summary()
        assert summary["mean_l2"] == summary["variance_sum"] == summary["energy"] == 0
        assert set(summary["errors"].values()) == {0}
        assert not np.any(summary["qoi"]["sobol_total"])


def test_a_far_tail_that_is_not_positive_is_a_warning():
    system = rod({"distribution": "normal"}, "1 + 0.15*xi", "1")
    with pytest.warns(slspg.AccuracyWarning, match=r"probability about 1\.\de-11"):
        run = slspg.solve(system, "pseudospectral", degree=3, errors="all")
    t, w = normal_rule(12)
    assert run.summary()["mean_max"] == pytest.approx(w @ (0.125 / (1 + 0.15 * t)), rel=1e-7)
    with pytest.raises(slspg.InputError, match=r"pde\.diffusivity: must be positive"):
        slspg.solve(system, degree=20)


def test_a_solution_with_no_variance_is_refused():
    system = rod({"distribution": "uniform", "lower": 0, "upper": 1}, "xi", "1")
    assert slspg.solve(system, "galerkin", degree=0).summary()["mean_max"] == pytest.approx(0.25)
    with pytest.raises(slspg.InputError, match="no finite variance"):
        slspg.solve(system, "pseudospectral", degree=2)


def test_a_pole_in_the_solution_is_never_a_result():
    system = slspg.from_matrices(
        [np.diag([1.0, 2.0]), (-np.eye(2), "xi")],
        np.ones(2),
        laws={"xi": slspg.law("uniform", upper=1.7)},
    )
    with pytest.raises((slspg.ConvergenceError, slspg.InputError), match="singular"):
        slspg.solve(system, "pseudospectral", degree=2)


def test_a_heavy_tail_allows_only_low_degrees():
    system = rod({"distribution": "t", "df": 9}, "1", "xi", qoi={"kind": "integral"})
    for method in METHODS:
        run = slspg.solve(system, method, degree=3)
        assert run.summary()["variance_max"] == pytest.approx(9 / 7 / 64, rel=1e-9)
    with pytest.raises(slspg.InputError, match="enough finite moments"):
        slspg.solve(system, degree=5)


@pytest.mark.parallel(4)
def test_ranks_with_no_rows():
    # The one unknown has A = 8/3·exp(ξ) and b = 1/4.
    system = slspg.from_file(
        "diffusion-1", {"mesh.cells": [2, 2], "pde.diffusivity": "exp(xi + 0*g)"}
    )
    fields = slspg.from_file("diffusion-1", {"mesh.cells": [2, 2]})
    means = []
    for method in METHODS:
        summary = slspg.solve(system, method, degree=14, errors="all").summary()
        assert summary["mean_l2"] == pytest.approx(3 / 32 * np.exp(0.5), rel=1e-5)
        means.append(slspg.solve(fields, method, degree=14, errors="all").summary()["mean_l2"])
    assert means == pytest.approx([means[0]] * 4, rel=1e-5)
