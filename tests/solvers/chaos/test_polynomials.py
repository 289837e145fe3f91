"""Laws, their polynomials and Gauss rules, and index sets, against SciPy and closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from slspg.solvers.chaos.laws.families import law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import index_set

LAWS = {
    "normal": (law("normal", mean=10, std=0.1), stats.norm(10, 0.1)),
    "uniform": (law("uniform", lower=-1, upper=3), stats.uniform(-1, 4)),
    "gamma": (law("gamma", shape=1.5, scale=2), stats.gamma(1.5, scale=2)),
    "beta": (law("beta", a=2, b=3.5, lower=1, upper=2), stats.beta(2, 3.5, 1, 1)),
    "peaked": (law("beta", a=513, b=512), stats.beta(513, 512)),
    "truncated": (law("normal", mean=5, std=2, lower=4), stats.truncnorm(-0.5, np.inf, 5, 2)),
    "logistic": (law("logistic", loc=1), stats.logistic(1)),
    "weibull": (law("weibull_min", c=2), stats.weibull_min(2)),
}


def normals(count):
    return Variables([f"x{m}" for m in range(count)], [law("normal")] * count)


@pytest.mark.parametrize("name", LAWS)
def test_polynomials_are_orthonormal_under_scipys_density(name):
    ours, theirs = LAWS[name]

    def products(x):
        values = ours.polynomials(ours.standard(np.array([x])), 6)[0]
        return np.outer(values, values) * theirs.pdf(x)

    ends = theirs.ppf(1e-30), min(theirs.support()[1], theirs.mean() + 90 * theirs.std())
    inner = theirs.ppf([1e-6, 0.1, 0.5, 0.9, 1 - 1e-6])
    gram = integrate.quad_vec(products, *ends, points=inner, epsabs=1e-11)[0]
    assert gram == pytest.approx(np.eye(7), abs=1e-9)


@pytest.mark.parametrize("name", ["normal", "gamma", "peaked"])
def test_rules_of_two_hundred_nodes(name):
    ours, theirs = LAWS[name]
    t, weights = ours.gauss(200)
    nodes, (low, high) = ours.physical(t), theirs.support()
    assert np.isfinite(weights).all() and (weights >= 0).all()
    assert ((low < nodes) & (nodes < high)).all()
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    assert weights @ (nodes - theirs.mean()) ** 2 == pytest.approx(theirs.var(), rel=1e-11)


def test_tiny_weights_keep_their_digits():
    nodes, weights = special.roots_hermitenorm(80)
    found = law("normal").gauss(80)
    assert found[0] == pytest.approx(nodes, abs=1e-12)
    assert found[1] == pytest.approx(weights / weights.sum(), rel=1e-10, abs=0)


def test_a_lognormal_variable_is_expanded_in_its_logarithm():
    values = np.array([0.5, 3.0])
    lognormal = law("lognormal", mu=1, sigma=0.5)
    second = special.eval_hermitenorm(2, (np.log(values) - 1) / 0.5) / math.sqrt(2)
    assert lognormal.polynomials(lognormal.standard(values), 2)[:, 2] == pytest.approx(second)


def test_sizes_of_index_sets():
    assert len(index_set(normals(8), 3)) == math.comb(11, 3)
    assert len(index_set(normals(50), 2)) == math.comb(52, 2)
    assert len(index_set(normals(3), 2, "tensor")) == 27


@pytest.mark.parametrize(
    ("how", "expected"),
    [
        (
            {"kind": "hyperbolic"},
            {(1, 1), *((k, 0) for k in range(5)), (0, 1), (0, 2), (0, 3), (0, 4)},
        ),
        ({"weights": [1, 3]}, {(0, 1), (1, 1), *((k, 0) for k in range(5))}),
    ],
)
def test_hyperbolic_and_anisotropic_sets(how, expected):
    indices = index_set(normals(2), 4, **how).indices
    assert not indices[0].any()
    assert sorted(map(tuple, indices)) == sorted(expected)


def test_the_margin_of_a_total_degree_is_the_next_degree():
    margin = index_set(normals(4), 2).margin()
    assert len(margin) == math.comb(6, 3) and (margin.sum(axis=1) == 3).all()
