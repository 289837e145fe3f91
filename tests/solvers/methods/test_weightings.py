"""`weighted` and `goal` with general M(ξ) and F(ξ), against dense least squares."""

import numpy as np
import pytest
from dense_oracle import Oracle, normal_rule, piecewise_rule, stiffness, tensor
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

import slspg
from slspg.solvers.model.separation.separated import matrix_at

SIZE = 7
RANDOM = np.random.default_rng(1)
FIXED, VARYING = (stiffness(RANDOM.uniform(1, 2, SIZE + 1)) for _ in range(2))
LOAD, SLOPE = RANDOM.random((2, SIZE))
SQUARE, TALL, OTHER = (np.eye(n, SIZE) + 0.2 * RANDOM.random((n, SIZE)) for n in (SIZE, 11, SIZE))
OUTPUTS = RANDOM.random((2, 2, SIZE))
MEAN = FIXED + np.exp(0.125) * VARYING


def varying(values):
    return SQUARE + np.exp(np.prod(values) / 4) * OTHER


WEIGHTINGS = {
    "scalar": (("identity", "xi * abs(xi)"), lambda t: t[0] * abs(t[0]) * np.eye(SIZE)),
    "function": (("identity", lambda t: 1 + t[0] ** 2), lambda t: (1 + t[0] ** 2) * np.eye(SIZE)),
    "jacobi": (("jacobi", 1.0), lambda t: np.diag(1 / np.diag(MEAN))),
    "mean-inverse": (
        ("mean-inverse", "exp(-xi/2)"),
        lambda t: np.exp(-t[0] / 2) * np.linalg.inv(MEAN),
    ),
    "square": ((sparse.csr_array(SQUARE), 1.0), lambda t: SQUARE),
    "tall": ((TALL, "1 + xi^2"), lambda t: (1 + t[0] ** 2) * TALL),
    "varying": ((varying, 1.0), varying),
}
RULE = tensor(piecewise_rule([-12, -5, 0, 5, 13], lambda t: np.exp(-t * t / 2), 40))


def problem(outputs=()):
    system = slspg.from_matrices(
        [FIXED, (VARYING, "exp(xi/2)")],
        [LOAD, (SLOPE, "xi")],
        laws={"xi": slspg.law("normal")},
        outputs=outputs,
    )
    oracle = Oracle(
        lambda t: FIXED + np.exp(t[0] / 2) * VARYING, lambda t: LOAD + t[0] * SLOPE, RULE, 3
    )
    return system, oracle


def to_petsc(array):
    matrix = PETSc.Mat().createAIJ(array.shape, comm=MPI.COMM_WORLD)
    matrix.setUp()
    for row in range(*matrix.getOwnershipRange()):
        matrix[row, :] = array[row]
    matrix.assemble()
    return matrix


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", WEIGHTINGS)
def test_weighted_matches_dense_least_squares(name):
    system, oracle = problem()
    arguments, explicit = WEIGHTINGS[name]
    run = slspg.solve(
        system, "weighted", degree=3, weighting=slspg.Weighting(*arguments), errors="all"
    )
    assert "eta_M" in run.errors
    oracle.check(run, 1e-8, weighting=explicit)
    assert run.iterations <= 15


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("operator", ["kronecker", "nest"])
def test_petsc_matrices_as_terms_and_as_a_rectangular_weighting(operator):
    system = slspg.from_matrices(
        [to_petsc(FIXED), (to_petsc(VARYING), "exp(xi/2)")],
        [LOAD, (SLOPE, "xi")],
        laws={"xi": slspg.law("normal")},
    )
    run = slspg.solve(
        system, "weighted", degree=3, weighting=slspg.Weighting(to_petsc(TALL)), operator=operator
    )
    problem()[1].check(run, 1e-8, weighting=lambda t: TALL)


def test_a_weighting_with_too_few_rows_still_gives_a_minimiser():
    laws, wide = {"xi": slspg.law("uniform")}, SQUARE[:3]
    system = slspg.from_matrices([FIXED, (VARYING, "xi")], [(LOAD, "exp(3*xi)")], laws=laws)
    oracle = Oracle(
        lambda t: FIXED + t[0] * VARYING,
        lambda t: np.exp(3 * t[0]) * LOAD,
        tensor(piecewise_rule([0, 1])),
        2,
    )
    run = slspg.solve(system, "weighted", degree=2, weighting=slspg.Weighting(wide))
    best = oracle.errors(oracle.solve("weighted", lambda t: wide), lambda t: wide)
    assert run.errors["eta_M"] == pytest.approx(best["eta_M"], rel=1e-6)


@pytest.mark.parametrize(
    ("method", "weight"),
    [
        ("galerkin", lambda a: np.linalg.inv(np.linalg.cholesky(a))),
        ("pseudospectral", np.linalg.inv),
    ],
)
def test_explicit_weightings_give_the_named_methods(method, weight):
    system = slspg.from_file("diffusion-2", {"mesh.cells": [3, 4]})
    order = np.argsort(system.space.ordering()[0])

    def matrix(values):
        return weight(matrix_at(system, values)[:, :][np.ix_(order, order)])

    named = slspg.solve(system, method, degree=4).expansion.coefficients
    run = slspg.solve(system, "weighted", degree=4, weighting=slspg.Weighting(matrix))
    assert run.expansion.coefficients == pytest.approx(named, abs=1e-8 * abs(named).max())


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("minimiser", ["nearest", "minimum-norm"])
@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("terms", [1, 2])
def test_goal_with_general_outputs(minimiser, rows, terms):
    first, second = OUTPUTS[:, :rows]
    system, oracle = problem([(first, "xi"), second][:terms])
    oracle.outputs = lambda t: t[0] * first + (terms - 1) * second
    run = slspg.solve(system, "goal", degree=3, minimiser=minimiser, errors="all")
    oracle.check(run, 1e-7, minimiser=minimiser)


def test_weighted_in_two_variables():
    laws = {"a": slspg.law("normal"), "b": slspg.law("uniform")}
    system = slspg.from_matrices([FIXED, (VARYING, "b*exp(a/2)")], [LOAD, (SLOPE, "a")], laws=laws)
    oracle = Oracle(
        lambda t: FIXED + t[1] * np.exp(t[0] / 2) * VARYING,
        lambda t: LOAD + t[0] * SLOPE,
        tensor(normal_rule(40), piecewise_rule([0, 1], count=16)),
        2,
    )
    for weighting, explicit in [
        (slspg.Weighting(TALL, "1 + b"), lambda t: (1 + t[1]) * TALL),
        (slspg.Weighting(varying), varying),
    ]:
        oracle.check(
            slspg.solve(system, "weighted", degree=2, weighting=weighting), 1e-7, weighting=explicit
        )
