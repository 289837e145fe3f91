"""Deterministic solves at a user's values, against dense solves and Firedrake's own solver."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from scipy import sparse

import slspg
from slspg.solvers.equations.sampled import LinearBatch
from slspg.solvers.points import linear
from slspg.solvers.spatial import Spatial

UNIFORM = slspg.law("uniform", lower=-1, upper=1)
VALUES = np.random.default_rng(0).uniform(-1, 1, (9, 2))
SIZE = 40
CHAIN = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))
LEFT = sparse.diags_array(1.0 * (np.arange(SIZE) < 9))
WIND = sparse.eye_array(SIZE, k=1) - sparse.eye_array(SIZE, k=-1)


def chain(wind=0.0):
    matrix = [CHAIN, (LEFT, "exp(a) / 9"), (WIND, f"{wind} * b")]
    outputs = np.eye(SIZE)[[3, 30]]
    laws = {"a": UNIFORM, "b": UNIFORM}
    return slspg.from_matrices(matrix, (np.ones(SIZE), "2 + b"), laws=laws, outputs=outputs)


def by_dense_solves(values, wind=0.0):
    matrices = ((CHAIN + np.exp(a) / 9 * LEFT + wind * b * WIND).toarray() for a, b in values)
    solutions = [np.linalg.solve(a, np.ones(SIZE))[[3, 30]] for a in matrices]
    return solutions * (2 + values[:, 1:])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("wind", [0.0, 0.05])
@pytest.mark.parametrize("budget", [0, 200])
def test_own_factors_and_a_nearby_one_give_the_dense_solution(wind, budget, monkeypatch):
    # The last sample is too far for a nearby factor, and outside the range of its law.
    values, factorised = np.vstack([VALUES, [[40.0, 0.0]]]), []
    factorise = linear.BlockSolver._factorised
    monkeypatch.setattr(Spatial, "solves_per_factor", budget)
    monkeypatch.setattr(
        linear.BlockSolver,
        "_factorised",
        lambda self, columns: factorised.extend(columns) or factorise(self, columns),
    )
    found = slspg.solve_at(chain(wind), values)
    assert found == pytest.approx(by_dense_solves(values, wind), rel=1e-10, abs=0)
    assert len(factorised) <= 1 if budget else len(factorised) == len(values)


def test_values_go_by_name_and_bad_ones_are_refused():
    found = slspg.solve_at(chain(), {"b": VALUES[:, 1], "a": VALUES[:, 0]})
    assert found == pytest.approx(by_dense_solves(VALUES))
    for values, message in [([1.0], "a number for each"), ([0, np.nan], "b cannot be nan")]:
        with pytest.raises(slspg.InputError, match=message):
            slspg.solve_at(chain(), values)
    with pytest.raises(slspg.InputError, match="no outputs"):
        slspg.solve_at(slspg.from_matrices(CHAIN, np.ones(SIZE), laws={"a": UNIFORM}), [0.0])


def test_a_singular_sample_is_named():
    matrix = [np.array([[2.0, 1.0], [1.0, 1.0]]), (np.diag([0.0, 1.0]), "a")]
    system = slspg.from_matrices(matrix, np.ones(2), laws={"a": UNIFORM}, outputs=np.eye(2))
    with pytest.raises(slspg.ConvergenceError, match=r"at a = -0\.5, A is singular"):
        slspg.solve_at(system, [[0.2], [-0.5], [-0.9]])


def stretched_beam(a, b):
    """Its stiffness has many terms that do not separate, so it is assembled as one form."""
    space = fd.VectorFunctionSpace(fd.RectangleMesh(6, 2, 4, 1), "CG", 1)
    u, v, x = fd.Function(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    stretch = fd.grad(fd.as_vector([x[0], x[1] * (1 + 0.1 * a + 0.04 * b * x[0])]))
    work = fd.inner(*(fd.sym(fd.grad(w) * fd.inv(stretch)) for w in (u, v))) * fd.det(stretch)
    form = 2e11 * work * fd.dx(degree=2) + 1e6 * v[1] * fd.ds(2)
    return form, u, fd.DirichletBC(space, fd.as_vector([1e-4 * b * x[1], 0]), 1), u[1] * fd.ds(2)


def rubber_beam(a, b):
    """Its residual grows in the first step from rest, so a line search fails."""
    space = fd.VectorFunctionSpace(fd.RectangleMesh(8, 2, 4, 1), "CG", 2)
    u = fd.Function(space)
    gradient, mu = fd.Identity(2) + fd.grad(u), 3.84 + 0.2 * a
    volume = fd.ln(fd.det(gradient))
    energy = mu / 2 * (fd.inner(gradient, gradient) - 2) - mu * volume + 2.9 * volume**2
    form = fd.derivative((energy + (0.05 + 0.01 * b) * u[1]) * fd.dx(degree=4), u)
    return form, u, fd.DirichletBC(space, 0, 1), u[1] * fd.ds(2)


def penalised_cavity(a, b):
    """Its pressure's constant has few digits, and its tiny diagonal delays the pivots."""
    mesh = fd.UnitSquareMesh(8, 8)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    w, (v, q), (x, y) = fd.Function(space), fd.TestFunctions(space), fd.SpatialCoordinate(mesh)
    u, p = fd.split(w)
    flow = (0.02 + 0.005 * a) * fd.inner(fd.grad(u), fd.grad(v)) + fd.dot(fd.grad(u) * u, v)
    form = (flow - p * fd.div(v) - q * fd.div(u) - 1e-8 * p * q) * fd.dx(degree=5)
    lid = fd.as_vector([(16 + b) * (x * (1 - x)) ** 2, 0])
    bcs = [fd.DirichletBC(space.sub(0), 0, (1, 2, 3)), fd.DirichletBC(space.sub(0), lid, 4)]
    return form, w, bcs, u[0] * y * fd.dx


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [stretched_beam, rubber_beam, penalised_cavity])
def test_what_firedrakes_defaults_solve_is_solved(make):
    a, b = constants = fd.Constant(0), fd.Constant(0)
    form, u, bcs, output = make(a, b)
    laws, expected = dict.fromkeys(constants, UNIFORM), []
    system = slspg.from_residual(form, u, bcs, laws=laws, outputs=[output])
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(form, u, bcs))
    for row in VALUES:
        a.assign(row[0]), b.assign(row[1]), u.assign(0)
        solver.solve()
        expected.append([fd.assemble(output)])
    assert slspg.solve_at(system, VALUES) == pytest.approx(np.array(expected), rel=1e-6)
    if make is not stretched_beam:
        outputs = slspg.solve(system, degree=3, check=0).outputs
        assert outputs(VALUES) == pytest.approx(np.array(expected), abs=2e-3 * outputs.std[0])


def test_a_sampled_solve_frees_its_matrices_without_the_cycle_collector(monkeypatch):
    made, original = [], LinearBatch.__init__

    def recording(self, *arguments):
        original(self, *arguments)
        made.append(weakref.ref(self))

    monkeypatch.setattr(LinearBatch, "__init__", recording)
    gc.disable()
    try:
        slspg.solve(chain(), degree=2, expectations="sampled")
        assert made and not any(batch() for batch in made)
    finally:
        gc.enable()
