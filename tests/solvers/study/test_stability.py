"""Stability constants against dense singular values, and the bounds that they promise."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import sparse

import slspg

NORMS = {"energy": "eta_A", "residual": "eta_r", "solution": "eta_e", "output": "eta_Q"}
UNIFORM = {"xi": slspg.law("uniform", lower=1, upper=3)}


def tridiagonal(n, below=-1.0, on=2.0, above=-1.0):
    return sparse.diags_array([below, on, above], offsets=[-1, 0, 1], shape=(n, n)).toarray()


def affine_system(fixed, varying, outputs=None):
    """A(ξ) = fixed + ξ·varying, and F(ξ) = ξ·outputs."""
    terms = [] if outputs is None else [(outputs, "xi")]
    load = np.ones(len(fixed))
    return slspg.from_matrices([fixed, (varying, "xi")], [load], laws=UNIFORM, outputs=terms)


def extremes(matrix):
    values = np.linalg.svd(matrix, compute_uv=False)
    return values[-1], values[0]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("fixed", "definite"),
    [
        (tridiagonal(200), True),
        (tridiagonal(2), True),
        (tridiagonal(40, below=-1.7, above=-0.3), False),
        (tridiagonal(40, on=0.3), False),
    ],
    ids=["definite", "empty-rank", "nonsymmetric", "indefinite"],
)
def test_singular_values_match_a_dense_svd(fixed, definite):
    n = len(fixed)
    varying = np.diag(np.linspace(0, 0.01, n))
    outputs = np.random.default_rng(1).random((n + 2, n))
    found = slspg.stability_constants(affine_system(fixed, varying, outputs), at={"xi": 2.5})
    expected = extremes(fixed + 2.5 * varying)
    assert (found.sigma_min_A, found.sigma_max_A) == pytest.approx(expected, rel=1e-6)
    assert (found.sigma_min_F, found.sigma_max_F) == pytest.approx(extremes(2.5 * outputs), 1e-6)
    assert found.definite == definite == ("energy" in found.table)


@pytest.mark.parametrize("outputs", [np.eye(6)[:2], np.ones((8, 6))], ids=["few", "dependent"])
def test_outputs_with_a_null_space_control_nothing_else(outputs):
    found = slspg.stability_constants(affine_system(tridiagonal(6), np.eye(6), outputs))
    assert found.sigma_max_F == pytest.approx(2 * extremes(outputs)[1])
    assert found.table["output"] == dict.fromkeys(NORMS, math.inf) | {"output": 1}
    assert "inf" in str(found)


def test_a_singular_matrix_has_no_finite_constant():
    found = slspg.stability_constants(affine_system(-np.diag([2.0, 0, 0]), np.eye(3)), at=2)
    assert found.sigma_min_A == 0 and found.table["residual"]["solution"] == math.inf
    assert list(found.table) == ["residual", "solution"]


@pytest.mark.parallel([1, 2])
def test_the_papers_constants():
    found = slspg.stability_constants(slspg.from_file("diffusion-1"), at=1)
    assert found.sigma_max_A == pytest.approx(26.431, abs=5e-4)
    assert found.sigma_min_A == pytest.approx(0.4863, abs=5e-5)
    assert found.table["solution"]["residual"] == pytest.approx(698.53, rel=2e-4)


@pytest.mark.parallel([1, 2])
def test_a_range_finds_inner_extremes_and_corners():
    laws = {"a": slspg.law("normal"), "b": slspg.law("lognormal")}
    stiffness = tridiagonal(10)
    terms = [(stiffness, "(1 + (a - 0.37)**2) / b")]
    system = slspg.from_matrices(terms, [np.ones(10)], laws=laws)
    found = slspg.stability_constants(system, over=([-1, 0.5], [1, 4]))
    low, high = extremes(stiffness)
    assert found.sigma_min_A == pytest.approx(low / 4, rel=1e-6)
    assert found.sigma_max_A == pytest.approx(high * (1 + 1.37**2) / 0.5, rel=1e-6)


def test_the_bounds_hold_on_a_bounded_law():
    n, random = 12, np.random.default_rng(0)
    fixed, varying, outputs = tridiagonal(n), np.diag(random.random(n)), random.random((n, n))
    system = affine_system(fixed, varying, outputs)
    table = slspg.stability_constants(system, over=(1, 3)).table
    nodes, weights = np.polynomial.legendre.leggauss(30)

    def grams(xi):
        a, f = fixed + xi * varying, xi * outputs
        return dict(zip(NORMS, (a, a.T @ a, np.eye(n), f.T @ f), strict=True))

    # For every vector: the sharpest constant is a generalised eigenvalue.
    for xi, row, column in product([1, 1.7, 3], NORMS, NORMS):
        sharpest = np.linalg.eigvals(np.linalg.solve(grams(xi)[row], grams(xi)[column])).real.max()
        assert sharpest <= table[row][column] * (1 + 1e-6)

    # And so for each method's error, from the norm that it minimises.
    for method, own in zip(("galerkin", "residual", "pseudospectral", "goal"), NORMS, strict=True):
        expansion, squares = (
            slspg.solve(system, method, degree=1).expansion,
            dict.fromkeys(NORMS, 0),
        )
        for xi, weight in zip(2 + nodes, weights / 2, strict=True):
            error = np.linalg.solve(fixed + xi * varying, np.ones(n)) - expansion([xi])
            for norm, gram in grams(xi).items():
                squares[norm] += weight * error @ gram @ error
        assert all(0 < squares[norm] <= table[own][norm] * squares[own] for norm in NORMS)


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ({"at": [1, 2]}, "at"),
        ({"at": {"eta": 1}}, "at"),
        ({"at": math.nan}, "at"),
        ({"over": 1}, "over"),
        ({"over": (3, 1)}, "over"),
        ({"at": 1, "over": (1, 3)}, "over"),
    ],
)
def test_bad_arguments_are_named(arguments, key):
    with pytest.raises(slspg.InputError) as error:
        slspg.stability_constants(affine_system(np.eye(2), np.eye(2)), **arguments)
    assert error.value.key == key
