"""Adaptive rules, product moments and sparse grids, against closed forms and Gauss rules."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from slspg.solvers.chaos.formulas.formula import ONE, apply, evaluate
from slspg.solvers.chaos.laws.families import law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.chaos.polynomials.products import ProductMoments
from slspg.solvers.chaos.rules.adaptive import adaptive_rule
from slspg.solvers.chaos.rules.leja import SparseGrid
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.dense import dense

NORMAL, UNIFORM, GAMMA = law("normal"), law("uniform"), law("gamma", shape=1.5)
ROUGH = {
    "a kink": (
        NORMAL,
        lambda t: np.abs(t - 0.77),
        2 * stats.norm.pdf(0.77) + 0.77 * (2 * stats.norm.cdf(0.77) - 1),
    ),
    "a jump": (NORMAL, lambda t: 1.0 * (t > -1.234), stats.norm.sf(-1.234)),
    "a jump in a tail": (NORMAL, lambda t: 1.0 * (t > 6.1), stats.norm.sf(6.1)),
    "many jumps": (UNIFORM, lambda t: np.floor(7 * t), 3),
    "a cusp": (UNIFORM, lambda t: np.sqrt(np.abs(t - 0.3)), (0.3**1.5 + 0.7**1.5) / 1.5),
    "a logarithm at an end": (GAMMA, np.log, special.digamma(1.5)),
    "a pole at an end": (UNIFORM, lambda t: t**-0.5, 2),
    "fast growth": (NORMAL, lambda t: np.exp(8 * t), np.exp(32)),
}


@pytest.mark.parametrize("name", ROUGH)
def test_roughness_is_found_from_values_alone(name):
    distribution, function, expected = ROUGH[name]
    rule = adaptive_rule(distribution, lambda t: function(t)[:, None])
    assert (rule.weights > 0).all()
    assert rule.weights @ function(rule.points[:, 0]) == pytest.approx(expected, rel=1e-10, abs=0)


def test_an_infinite_expectation_is_refused():
    with pytest.raises(InputError, match="no finite expectation"):
        adaptive_rule(GAMMA, lambda t: np.exp(1.1 * t)[:, None])


def gauss_product(*rules):
    points = np.array(list(itertools.product(*(x for x, _ in rules))))
    weights = np.prod(list(itertools.product(*(w for _, w in rules))), axis=1)
    return points, weights / weights.sum()


def test_the_frame_gives_the_papers_quadruple_products():
    variables = Variables(["xi"], [NORMAL])
    basis, factors = index_set(variables, 3), index_set(variables, 5).formulas()
    points, weights = gauss_product(special.roots_hermitenorm(12))
    psi = special.eval_hermitenorm(np.arange(6), points) / np.sqrt(special.factorial(np.arange(6)))
    expected = np.einsum("q,ql,qi,qm,qj->limj", weights, psi, psi[:, :4], psi, psi[:, :4])
    root = dense(ProductMoments(variables).span(factors, [ONE], basis).coupling)
    assert root @ root.T == pytest.approx(expected.reshape(24, 24), abs=1e-10)


def test_moments_of_products_of_mixed_laws():
    variables = Variables(["a", "b", "c"], [NORMAL, UNIFORM, GAMMA])
    a, b, c = map(variables.formula, range(3))
    factors, basis = [ONE, a * c + b, apply("exp", a / 2 + b) * c], index_set(variables, 2)
    x, w = special.roots_legendre(12)
    points, weights = gauss_product(
        special.roots_hermitenorm(20), ((x + 1) / 2, w), special.roots_genlaguerre(6, 0.5)
    )
    psi, theta = basis(points), evaluate(factors, points)
    expected = np.einsum("q,ql,qi,qj->lij", weights, theta, psi, psi).reshape(-1, len(basis))
    found = dense(ProductMoments(variables).galerkin(factors, basis, basis))
    assert found == pytest.approx(expected, abs=1e-11)


def test_affine_couplings_are_sparse():
    variables = Variables([f"x{m}" for m in range(30)], [NORMAL] * 30)
    basis = index_set(variables, 2)
    factors = [variables.formula(m) for m in range(30)]
    # Each variable joins each mode of degree 0 or 1 to one other, in both directions.
    assert ProductMoments(variables).galerkin(factors, basis, basis).nnz == 30 * 31 * 2


def test_a_sparse_grid_follows_the_variables_that_matter():
    sizes = 0.5 / np.arange(1, 13) ** 3
    variables = Variables([f"x{m}" for m in range(12)], [NORMAL] * 12)
    grid = SparseGrid(variables, frozenset(range(12)), lambda p: np.exp(p @ sizes)[:, None])
    grid.refine(1e-6, 5000)
    basis, coefficients = grid.expansion()
    powers = sizes**basis.indices / np.sqrt(special.factorial(basis.indices))
    assert grid.error <= 1e-6 and len(grid) < 1500
    assert coefficients[0] == pytest.approx(
        np.exp(sizes @ sizes / 2) * powers.prod(axis=1), abs=1e-5
    )
