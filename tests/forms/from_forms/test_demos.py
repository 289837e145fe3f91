"""The demos run, and what they print agrees with plain Firedrake solves."""

import runpy
from itertools import product
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

DEMOS = Path(__file__).parents[3] / "docs" / "demos"


@pytest.fixture
def run_demo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: SimpleNamespace(**runpy.run_path(str(DEMOS / f"{name}.py")))


def solutions(demo, samples):
    """Firedrake's solution at each sample, in one reused function."""
    u = fd.Function(demo.V)
    problem = fd.LinearVariationalProblem(demo.a, demo.L, u, demo.bc)
    solver = fd.LinearVariationalSolver(problem, solver_parameters={"pc_type": "lu"})
    for values in samples:
        for constant, value in zip(demo.laws, values, strict=True):
            constant.assign(value)
        solver.solve()
        yield u


def test_groundwater_agrees_with_a_tensor_rule_and_with_sampling(run_demo):
    demo = run_demo("groundwater")
    average = fd.assemble(demo.well_average).dat.data_ro

    def unit_rate(points):
        samples = np.c_[points, np.ones(len(points))]
        return np.array([u.dat.data_ro.copy() for u in solutions(demo, samples)])

    rules = [np.polynomial.hermite_e.hermegauss(count) for count in (5, 3, 3, 3, 3, 3)]
    points, weights = (np.array(list(product(*parts))) for parts in zip(*rules, strict=True))
    weights, fields = weights.prod(axis=1) / (2 * np.pi) ** 3, unit_rate(points)
    # The drawdown is Q, of mean 1, times the drawdown at a unit rate.
    mean, square, variance_of_q = weights @ fields, weights @ (fields @ average) ** 2, 0.4**2 / 12
    variance = (1 + variance_of_q) * square - (mean @ average) ** 2
    assert demo.drawdown.mean.dat.data_ro == pytest.approx(mean, rel=1e-4, abs=1e-12)
    assert demo.at_well.std[0] == pytest.approx(variance**0.5, rel=1e-3)
    share = variance_of_q * square / variance
    assert demo.at_well.sobol_total[0, -1] == pytest.approx(share, rel=2e-3)
    sampled = unit_rate(stats.norm.ppf(stats.qmc.Sobol(6, seed=1).random(256))) @ average
    chance = stats.uniform(0.8, 0.4).sf(2.5 / sampled).mean()
    assert demo.at_well.exceedance(2.5)[0] == pytest.approx(chance, abs=0.01)


def test_elasticity_agrees_with_a_tensor_rule(run_demo):
    demo = run_demo("elasticity")
    t, normal = np.polynomial.hermite_e.hermegauss(5)
    s, uniform = np.polynomial.legendre.leggauss(3)
    grid = np.meshgrid(np.exp(7 + 0.2 * t), np.exp(7 + 0.2 * t), 0.3 + 0.05 * s, indexing="ij")
    weights = np.einsum("i,j,k->ijk", normal, normal, uniform) / (4 * np.pi)
    fields = np.array([u.dat.data_ro.copy() for u in solutions(demo, np.reshape(grid, (3, -1)).T)])
    mean = np.tensordot(weights.ravel(), fields, 1)
    variance = np.tensordot(weights.ravel(), (fields - mean) ** 2, 1)
    assert demo.displacement.mean.dat.data_ro == pytest.approx(mean, rel=1e-6, abs=1e-10)
    assert demo.displacement.variance.dat.data_ro == pytest.approx(variance, rel=1e-4, abs=1e-12)
    sag = np.tensordot(fields, fd.assemble(demo.tip_sag).dat.data_ro).reshape(weights.shape)
    sag -= (weights * sag).sum()
    by_root = (weights * sag).sum(axis=(1, 2)) ** 2 / weights.sum(axis=(1, 2))
    assert demo.sag.sobol_first[0, 0] == pytest.approx(
        by_root.sum() / (weights * sag**2).sum(), rel=1e-5
    )


def test_helmholtz_defeats_galerkin_but_not_least_squares(run_demo):
    demo = run_demo("helmholtz")
    galerkin, residual = (
        [demo.errors[m, p]["eta_r"] for p in range(7)] for m in ("galerkin", "residual")
    )
    assert min(galerkin[::2]) > 1  # Worse than the answer 0.
    assert (np.diff([1, *residual]) < 0).all()
    assert all(
        demo.errors["galerkin", p]["eta_e"] > 10 * demo.errors["residual", p]["eta_e"]
        for p in (2, 4, 6)
    )

    free = np.setdiff1d(np.arange(demo.V.dim()), demo.bc.nodes)
    b = fd.assemble(demo.L).dat.data_ro[free]
    nodes, weights = np.polynomial.legendre.leggauss(5)
    nodes, weights = np.r_[nodes - 1, nodes + 1] / 2, np.r_[weights, weights] / 4
    blocks, tests = [], []
    for node, weight in zip(nodes, weights, strict=True):
        demo.xi.assign(node)
        matrix = sparse.csr_array(fd.assemble(demo.a).petscmat.getValuesCSR()[::-1])[free][:, free]
        psi = np.sqrt(weight) * np.polynomial.legendre.legvander([node], 2)
        blocks.append(sparse.kron(psi, matrix))
        tests.append(sparse.kron(psi, sparse.eye_array(len(free))))
    trial, rhs = sparse.vstack(blocks), np.kron(np.sqrt(weights), b)
    for test, found in (sparse.vstack(tests), galerkin[2]), (trial, residual[2]):
        misfit = rhs - trial @ spsolve((test.T @ trial).tocsc(), test.T @ rhs)
        assert found == pytest.approx(misfit @ misfit / (b @ b), rel=1e-6)


def test_the_cavity_agrees_with_firedrakes_newton(run_demo):
    demo, (nodes, weights) = run_demo("navier_stokes"), np.polynomial.legendre.leggauss(6)
    problem = fd.NonlinearVariationalProblem(demo.F, demo.w, demo.bcs)
    options = {"snes_rtol": 1e-11, "mat_mumps_icntl_24": 1}
    solver = fd.NonlinearVariationalSolver(
        problem, nullspace=demo.pressures, solver_parameters=options
    )
    speeds, centre = [], fd.PointEvaluator(demo.mesh, [[0.5, 0.5]])
    for node in nodes:
        demo.nu.assign(0.025 - 0.015 * node)
        solver.solve()
        speeds.append(centre.evaluate(demo.w.sub(0))[0, 1])
    mean = weights @ speeds / 2
    std = np.sqrt(weights @ np.square(speeds - mean) / 2)
    found = demo.runs["galerkin", 5].outputs
    assert [*found.mean, *found.std] == pytest.approx([mean, std], abs=2e-3 * std)
    for degree in (3, 5):
        galerkin, residual = (
            demo.runs[m, degree].errors["eta_r"] for m in ("galerkin", "residual")
        )
        assert residual < galerkin


def test_the_plume_agrees_with_a_time_stepper(run_demo):
    demo, gamma = run_demo("plume"), 1 - 0.5**0.5
    c, known, shift = fd.Function(demo.V), fd.Function(demo.V), 40 / gamma
    load = shift * fd.action(demo.mass, known)
    problem = fd.LinearVariationalProblem(demo.a + shift * demo.mass, load, c, demo.bc)
    solver, point = fd.LinearVariationalSolver(problem), [0.7, -1.0, 1.04]
    for constant, value in zip(demo.laws, point, strict=True):
        constant.assign(value)
    demo.bc.apply(c.interpolate(demo.spill))
    for _ in range(40):
        known.assign(c)
        solver.solve()
        known.assign(known + (1 / gamma - 1) * (c - known))
        solver.solve()
    assert fd.errornorm(c, demo.run.expansion(point)) < 0.01 * fd.norm(demo.run.expansion.std)
