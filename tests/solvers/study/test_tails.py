"""Heavy tails, and far tails in which a problem has no solution, against Gauss rules."""

import math

import numpy as np
import pytest
from scipy import stats

import slspg

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
METHODS = ["galerkin", "residual", "pseudospectral"]


def ratio(matrix, load, laws):
    """The system whose output is load / matrix."""
    terms = [(np.eye(2), matrix)], [(np.ones(2), load)]
    return slspg.from_matrices(*terms, laws=laws, outputs=[np.eye(1, 2)])


def mean_in_the_bulk(function, std):
    """E[f(k)] for a normal k of mean 1, by a rule whose nodes stay positive."""
    z, weights = np.polynomial.hermite_e.hermegauss(10)
    return weights @ function(1 + std * z) / weights.sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("law", "degree"), [(stats.t(5, 10, 0.1), 2), (stats.pareto(2.5), 1)])
def test_a_load_needs_only_the_moments_of_the_polynomials(law, degree, method):
    output = slspg.solve(ratio(1.0, "f", {"f": law}), method, degree=degree).outputs[0]
    assert (output.mean, output.std) == pytest.approx((law.mean(), law.std()), rel=1e-9)


def test_a_matrix_that_needs_more_moments_says_so():
    with pytest.raises(slspg.InputError, match="too few moments for it at this degree"):
        slspg.solve(ratio("1 + k**2", 1.0, {"k": stats.t(5)}), degree=2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("matrix", "load", "function"),
    [
        ("1e9 * k", "1e9", lambda k: 1 / k),
        ("1", "1 / k", lambda k: 1 / k),
        ("1 + sqrt(k)", "1", lambda k: 1 / (1 + np.sqrt(k))),
        (lambda values: 1 + math.sqrt(values[0]), "1", lambda k: 1 / (1 + np.sqrt(k))),
    ],
)
def test_a_negligible_tail_of_a_normal_input_is_left_out(matrix, load, function, method):
    run = slspg.solve(ratio(matrix, load, {"k": stats.norm(1, 0.15)}), method, degree=6)
    assert run.outputs.mean[0] == pytest.approx(mean_in_the_bulk(function, 0.15), rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_that_tail_is_left_out_of_many_variables_and_of_a_users_code():
    k, exact = stats.norm(1, 0.15), mean_in_the_bulk(lambda k: k**-0.5, 0.15)
    many = ratio("sqrt(k[0])", "k[1] + k[2] - k[3]", {"k": [k] * 4})
    own = slspg.from_function(
        lambda values: (np.sqrt(values)[None], np.ones(1)), laws={"k": k}, outputs=[np.eye(1)]
    )
    for system in (many, own):
        run = slspg.solve(system, "pseudospectral", degree=3)
        assert run.outputs.mean[0] == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("matrix", "load", "method", "message"),
    [
        ("1 + sqrt(k)", "1", "galerkin", r"matrix\[0\] is not defined with probability about 2"),
        ("k", "1", "pseudospectral", "changes sign with probability about 2.9e-07"),
        ("1", "1 / k", "galerkin", "has a pole .* of probability 2.9e-07"),
    ],
)
def test_a_tail_that_is_not_negligible_is_warned_of(matrix, load, method, message):
    with pytest.warns(slspg.AccuracyWarning, match=message):
        slspg.solve(ratio(matrix, load, {"k": stats.norm(1, 0.2)}), method, degree=3, check=0)


def test_a_term_that_is_undefined_in_the_bulk_is_refused():
    with pytest.raises(slspg.InputError, match="not finite for some values"):
        slspg.solve(ratio("1 + sqrt(k)", "1", {"k": stats.norm(1, 0.5)}), degree=3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_a_load_of_mean_zero_is_not_called_ill_conditioned(method):
    laws = {"b": stats.uniform(-2, 4), "a": stats.uniform(-1, 2)}
    system = slspg.from_function(
        lambda values: (np.eye(2), np.full(2, values[0] + values[1] ** 3)),
        laws=laws,
        outputs=[np.eye(1, 2)],
    )
    run = slspg.solve(system, method, degree=0, check=0)
    assert run.outputs.mean[0] == pytest.approx(0, abs=1e-13)
