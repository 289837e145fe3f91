"""Low-rank solutions, against full ones and against a loop around Firedrake's own solver."""

from dataclasses import replace
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from plain_loop import Plain, uniform

import slspg
from slspg.solvers.chaos.polynomials.basis import index_set
from slspg.solvers.lowrank import separated, unknowns
from slspg.solvers.settings import Settings
from slspg.solvers.study import memory_estimate, plan
from slspg.solvers.study.driver import Study

pytestmark = pytest.mark.filterwarnings("ignore:the spot check")
METHODS = ["galerkin", "residual", "pseudospectral", "goal", "weighted"]


@cache
def plate(wind="0"):
    """Three materials, an uncertain load and boundary value, and two outputs."""
    parameters = {
        "mesh.cells": [14, 14],
        "fields": {},
        "variables": {"k": {"distribution": "uniform", "lower": 1, "upper": 2, "count": 3}},
        "pde": {
            "diffusivity": "k[0] + k[1] * (x < 0.5) + k[2]**2 * x * y",
            "source": "10 + 5 * k[1] * y",
            "wind": [wind, "0"],
        },
        "boundary": [{"dirichlet": "293 + 0.1 * k[2] * x"}],
        "qoi": {"kind": "points", "at": [[0.3, 0.4], [0.7, 0.7]]},
    }
    return slspg.from_file("diffusion-1", parameters)


def norm(block):
    return np.sqrt(MPI.COMM_WORLD.allreduce(np.square(block).sum()))


def solve(system, method, **settings):
    weighting = slspg.Weighting("jacobi", "k[0]") if method == "weighted" else None
    return slspg.solve(system, method, weighting=weighting, **settings)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("wind", ["0", "4 * k[0]"], ids=["symmetric", "convection"])
@pytest.mark.parametrize("method", METHODS)
def test_the_low_rank_solution_is_the_full_one_to_the_tolerance(method, wind):
    full = solve(plate(wind), method, degree=3, rank="full", check=0)
    low = solve(plate(wind), method, degree=3, rank="low", rtol=1e-4, check=0)
    u, v, summary = full.expansion, low.expansion, low.summary()
    error = norm(v.coefficients - u.coefficients) / norm(u.coefficients[:, 1:])
    assert error < 2e-4 and summary["truncation_error"] <= 1e-4
    assert summary["rank"] < summary["n_x"] and "rank" not in full.summary()
    assert v.outputs.mean == pytest.approx(u.outputs.mean, abs=5e-4 * u.outputs.std.min())
    assert v.outputs.std == pytest.approx(u.outputs.std, rel=5e-4)
    for name, eta in full.errors.items():
        assert low.errors[name] == pytest.approx(eta, rel=0.5)


@pytest.mark.parallel([1, 2])
def test_statistics_come_from_the_factors_alone():
    u = solve(plate(), "galerkin", degree=5, rank="low", rtol=1e-3).expansion
    whole = np.vstack([u.coefficients, u.prescribed @ u.mixing])
    assert u.columns.shape[1] < whole.shape[1]

    both = replace(u, columns=np.vstack([u.columns, u.prescribed]), varies=None)
    squares, involved = np.square(whole[:, 1:]), u.basis.indices[1:] > 0
    variance = both.mean_and_variance()[1]
    assert variance == pytest.approx(squares.sum(axis=1), rel=1e-9, abs=1e-20)
    total = both.sobol_indices(total=True)
    assert total * variance[:, None] == pytest.approx(squares @ involved, abs=1e-12)


@cache
def cavity():
    """Stokes flow of an oil in a channel of 1 mm, in SI units: a saddle point."""
    mesh = fd.RectangleMesh(8, 4, 4e-3, 1e-3)
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    (x, y), mu, slope = fd.SpatialCoordinate(mesh), fd.Constant(1), fd.Constant(0)
    viscous = (mu + slope * x * y) * fd.inner(fd.grad(u), fd.grad(v))
    a = (viscous - p * fd.div(v) - q * fd.div(u)) * fd.dx
    bcs = [fd.DirichletBC(space.sub(0), 0, [3, 4])]
    laws = {mu: uniform(0.08, 0.12), slope: uniform(0, 1e4)}
    return Plain(a, 1e3 * v[0] * fd.ds(1), bcs, laws, v[0] * fd.ds(2))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_a_saddle_point_in_real_units(method):
    cavity().check(method, 1e-4, degree=6, rank="low", rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_an_adaptive_run_of_low_rank_meets_its_tolerance(method):
    exact = solve(plate(), "galerkin", degree=9, rank="full", check=0).expansion
    run = solve(plate(), method, tolerance=1e-6, rank="low")
    found = exact.basis.adopt(run.expansion.coefficients, run.expansion.basis)
    assert run.summary()["rank"] < run.summary()["n_x"]
    assert run.expansion.outputs.std == pytest.approx(exact.outputs.std, rel=1e-3)
    if method != "goal":
        assert norm(found - exact.coefficients) < 1e-3 * norm(exact.coefficients[:, 1:])


def test_auto_takes_a_low_rank_for_a_loose_tolerance_or_a_lack_of_memory(monkeypatch):
    def rank(**settings):
        study, basis = Study(plate(), Settings(**settings)), index_set(plate().variables, 12)
        return getattr(study.route("galerkin", basis).get("rank"), "reason", "full")

    monkeypatch.setattr(plan, "_LOW_RANK_NODES", 100)
    assert rank() == "full" and "tolerance" in rank(rtol=1e-4)
    monkeypatch.setattr(memory_estimate, "memory_per_rank", lambda comm: 1e6)
    assert "would not fit" in rank() and rank(rank="full") == "full"


def test_auto_goes_back_to_the_full_rank_if_the_low_one_is_too_high(monkeypatch):
    monkeypatch.setattr(plan, "_LOW_RANK_NODES", 100)
    monkeypatch.setattr(plan, "_LOW_RANK_MODES", 10)
    monkeypatch.setattr(separated, "_WORTHWHILE_FLOPS_PER_NODE", 10)
    summary = solve(plate(), "galerkin", degree=3, rtol=1e-6).summary()
    assert summary["route"]["rank"] == "full" and "rank" not in summary


def test_a_rank_that_cannot_grow_enough_is_told_of(monkeypatch):
    monkeypatch.setattr(unknowns, "_MOST_RANK", 20)
    with pytest.warns(slspg.AccuracyWarning, match="stopped at rank"):
        solve(plate(), "galerkin", degree=4, rank="low")


@pytest.mark.parallel([1, 2])
def test_a_system_that_is_not_separated_takes_its_subspace_from_solves():
    full, low = (
        solve(plate(), "galerkin", degree=2, rank=rank, expectations="sampled", rtol=1e-11)
        for rank in ("full", "low")
    )
    assert low.summary()["truncation_error"] <= 1e-6
    assert low.outputs.mean == pytest.approx(full.outputs.mean, rel=1e-6)
    assert low.outputs.std == pytest.approx(full.outputs.std, rel=1e-5)
