"""Spatial solves against dense ones."""

import numpy as np
import pytest
from random_matrices import COMM, OWN, SIZE, matrix_of, scattered, stack_of
from scipy import sparse

from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial import Spatial, routes
from slspg.solvers.spatial.regularity import SingularError
from slspg.solvers.spatial.subdomains import SubdomainFactor


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("kind", ["definite", "indefinite", "nonsymmetric", "zero diagonal"])
@pytest.mark.parametrize(("count", "columns"), [(1, 1), (1, 5), (1, 37), (2, 2), (11, 11)])
def test_spatial_solves_match_dense_ones(kind, count, columns):
    matrices = np.array([matrix_of(kind, seed) for seed in range(1, count + 1)])
    stack = stack_of(matrices)
    solver = Spatial(stack.pattern, stack.is_symmetric).solver(stack.values, 1e-13)
    assert stack.is_symmetric == kind.endswith("definite")
    assert solver.is_definite == (kind == "definite")
    assert solver.is_direct == (kind != "zero diagonal"), "only that one needs pivoting"
    b = scattered(SIZE, columns, 99, 1)
    for steps, a in {"N": matrices, "T": matrices.mT, "TN": matrices.mT @ matrices}.items():
        expected = np.linalg.solve(a, b.T[..., None])[..., 0].T
        assert solver.solve(b[OWN], steps=steps) == pytest.approx(expected[OWN], abs=1e-12)
    solver.destroy()


@pytest.mark.parallel([1, 2])
def test_a_singular_matrix_is_refused_on_every_rank():
    difference = np.diff(np.eye(SIZE), axis=0)
    stack = stack_of([difference.T @ difference])
    with pytest.raises(SingularError):
        Spatial(stack.pattern, True).solver(stack.values, 1e-13)


@pytest.mark.parallel([2, 3, 4])
@pytest.mark.parametrize("columns", [1, 6, 37])
@pytest.mark.parametrize("shift", [0.1, -1.1], ids=["definite", "indefinite"])
def test_a_mesh_is_solved_by_subdomains_if_it_is_definite(shift, columns):
    # Where a rank's rows end in the middle of a line, the interface has a corner.
    lines = [sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n)) for n in (59, 5)]
    weights = sparse.kron(*lines).toarray() * np.random.default_rng(0).uniform(1, 2, (295, 295))
    weights += weights.T
    matrix = np.diag(weights.sum(axis=1) + shift) - weights
    bounds = parallel.even_ranges(len(matrix), COMM.size)
    own = slice(*bounds[COMM.rank : COMM.rank + 2])
    stack = MatrixStack.of(COMM, bounds, [sparse.csr_array(matrix[own])])
    solver = Spatial(stack.pattern, True).solver(stack.values, 1e-13)
    assert isinstance(solver._parts[0][1], SubdomainFactor) == (shift > 0)
    b = scattered(len(matrix), columns, 99, 1)
    once = np.linalg.solve(matrix, b)
    assert solver.solve(b[own]) == pytest.approx(once[own], abs=1e-10)
    in_place = b[own].copy()
    solver.solve(in_place, in_place, "TN")
    assert in_place == pytest.approx(np.linalg.solve(matrix, once)[own], abs=1e-9)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(
    ("kind", "description"),
    [
        ("definite", "the compiled factorisation"),
        ("zero diagonal", "PETSc, -spatial_ksp_type preonly -spatial_pc_type lu"),
    ],
)
def test_every_rank_describes_the_solver_even_if_it_has_no_matrix(kind, description, count):
    stack = stack_of([matrix_of(kind, seed) for seed in range(1, count + 1)])
    solver = Spatial(stack.pattern, stack.is_symmetric).solver(stack.values, 1e-13)
    assert solver.description == description
    solver.destroy()


@pytest.mark.parallel(2)
def test_no_rank_gets_the_whole_pattern_of_a_factor_that_cannot_fit(monkeypatch):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(14, 14))
    cube = sparse.kronsum(sparse.kronsum(line, line), line, format="csr")
    bounds = parallel.even_ranges(14**3, COMM.size)
    stack = MatrixStack.of(COMM, bounds, [cube[bounds[COMM.rank] : bounds[COMM.rank + 1]]])
    # There is room for five times the matrix's triangle, and its factor has over ten times that.
    monkeypatch.setattr(routes, "factor_room", lambda *_: 8 * 5 * cube.nnz / 2)
    monkeypatch.delattr(routes.Groups, "replicate")
    assert Spatial(stack.pattern, symmetric=True).factor_entries == 0
