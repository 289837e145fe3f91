"""A solver is set up once for many right-hand sides, and takes a PC of the user's own."""

import numpy as np
import pytest
from dense_oracle import Oracle, piecewise_rule, stiffness, tensor
from mpi4py import MPI
from petsc4py import PETSc

import slspg
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import Settings
from slspg.solvers.spatial import Spatial
from slspg.solvers.study.driver import Study

X = np.linspace(0, 1, 12)
TERMS = [stiffness(kappa) for kappa in (np.ones(12), 0.5 * np.cos(3 * X), 0.3 * X)]
OWN = slice(*parallel.even_ranges(11, MPI.COMM_WORLD.size)[MPI.COMM_WORLD.rank :][:2])


def affine(count):
    system = slspg.from_matrices(
        [TERMS[0], *((TERMS[m + 1], f"t[{m}]") for m in range(count))],
        [np.ones(11)],
        laws={"t": [slspg.law("uniform", lower=-1, upper=1)] * count},
    )
    rule = tensor(*[piecewise_rule([-1, 1], count=12)] * count)
    return system, Oracle(
        lambda t: np.tensordot([1, *t], TERMS[: count + 1], 1), lambda t: np.ones(11), rule, 3
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("operator", ["kronecker", "nest"])
@pytest.mark.parametrize("name", ["galerkin", "residual"])
@pytest.mark.parametrize("count", [1, 2])
def test_many_right_hand_sides_need_no_new_factors(count, name, operator, monkeypatch):
    system, oracle = affine(count)
    basis = index_set(system.variables, 3)
    shared = Study(system, Settings(operator=operator), basis)
    method = shared.method(name, shared.resolution(basis))
    points, weights = oracle.rule
    psi = basis(system.variables.standard(points))
    matrices = oracle.a if name == "galerkin" else oracle.a.mT @ oracle.a
    with method.problem.solver(method.equations(method.expectations(), basis)) as solver:
        own, _ = solver.solve()
        monkeypatch.delattr(Spatial, "_by_columns")
        for seed in range(3):
            known = np.random.default_rng(seed).standard_normal((11, len(basis)))
            load = np.einsum("q,qij,jk,qk,ql->il", weights, matrices, known, psi, psi)
            assert solver.solve(load[OWN])[0] == pytest.approx(known[OWN], abs=1e-8)
        assert solver.solve()[0] == pytest.approx(own, abs=1e-12)


class MeanInverse:
    """I ⊗ A₀, as a user would write it."""

    applications = 0

    def setUp(self, pc):
        operator = pc.getOperators()[0].getPythonContext()
        self.shape, self.inverse = operator.shape, PETSc.PC().create(pc.comm)
        self.inverse.setOperators(operator.mean_matrix())
        self.inverse.setType("redundant")
        self.column, self.solved = self.inverse.getOperators()[0].createVecs()

    def apply(self, pc, r, z):
        MeanInverse.applications += 1
        for k in range(self.shape[1]):
            self.column.array[:] = r.array_r.reshape(self.shape)[:, k]
            self.inverse.apply(self.column, self.solved)
            z.array.reshape(self.shape)[:, k] = self.solved.array_r


@pytest.fixture
def options():
    yield PETSc.Options()
    del PETSc.Options()["pc_python_type"]


@pytest.mark.parallel([1, 2])
def test_a_users_own_preconditioner(options):
    system, oracle = affine(2)
    like_it = slspg.solve(system, degree=3, preconditioner="mean")
    options["pc_python_type"], MeanInverse.applications = f"{__name__}.MeanInverse", 0
    run = slspg.solve(system, degree=3)
    oracle.check(run, 1e-8)
    assert MeanInverse.applications >= run.iterations > 0
    assert run.iterations <= 1.5 * like_it.iterations
    assert "MeanInverse" in run.summary()["route"]["preconditioner"]


@pytest.mark.parallel([1, 2])
def test_one_that_does_not_exist_is_bad_input(options):
    options["pc_python_type"] = "nowhere.Nothing"
    with pytest.raises(slspg.InputError, match=r"nowhere\.Nothing cannot be loaded"):
        slspg.solve(affine(2)[0], degree=3)
