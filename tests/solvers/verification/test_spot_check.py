"""The spot check reports the true error, and warns of results that cannot be trusted."""

import csv
import json

import firedrake as fd
import numpy as np
import pytest
from dense_oracle import stiffness

import slspg
from slspg.solvers.chaos.formulas import separation
from slspg.solvers.estimates import check
from slspg.solvers.points.termwise import TermwiseSolver

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
LAPLACE, LOAD = stiffness(np.ones(10)), np.ones(9)


def scaled(law, scale="k"):
    return slspg.from_matrices([(LAPLACE, scale)], [LOAD], laws={"k": law}, outputs=[np.eye(2, 9)])


@pytest.mark.parallel([1, 2])
def test_many_points_find_the_error_that_a_closed_form_gives():
    # The Hermite series of exp(t/2), cut after degree 2.
    missed = np.sqrt(1 - (1 / 4 + 1 / 32) / np.expm1(1 / 4))
    system = scaled(slspg.law("normal"), "exp(-k / 2)")
    check = slspg.solve(system, "pseudospectral", degree=2, check=400).summary()["check"]
    assert check["points"] == 400
    assert [check["solution"], *check["qoi"]] == pytest.approx([missed] * 3, rel=0.2)


def test_a_basis_that_misses_the_spread_is_warned_of_unless_the_check_is_off():
    system = scaled(slspg.law("uniform", lower=0, upper=1), "1 / (2 + cos(12 * k))")
    with pytest.warns(slspg.AccuracyWarning, match=r"spot check.*Raise basis.degree"):
        slspg.solve(system, degree=2)
    assert "check" not in slspg.solve(system, degree=2, check=0).summary()
    assert slspg.solve(system, degree=14).summary()["check"]["solution"] < 1e-3


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual"])
@pytest.mark.parametrize("wind", [0, 0.1])
def test_a_resonance_within_the_law_is_warned_of(wind, method):
    matrix = [LAPLACE + wind * np.eye(9, k=1), (np.eye(9), "-k")]
    resonance = np.sort(np.linalg.eigvals(matrix[0]).real)[2]

    def system(lower, upper):
        law = slspg.law("uniform", lower=lower * resonance, upper=upper * resonance)
        return slspg.from_matrices(matrix, [LOAD], laws={"k": law})

    slspg.solve(system(0.8, 0.9), method, degree=6)
    with pytest.warns(slspg.AccuracyWarning, match="singular somewhere between k = "):
        slspg.solve(system(0.8, 1.002), method, degree=6)


@pytest.mark.parallel([1, 2])
def test_one_of_many_normal_coefficients_that_can_turn_negative_is_found():
    def system(std):
        laws = [slspg.law("normal", mean=1, std=std if m == 7 else 0.05) for m in range(10)]
        terms = [(stiffness(cell), f"k[{m}]") for m, cell in enumerate(np.eye(10))]
        return slspg.from_matrices(terms, [LOAD], laws={"k": laws})

    slspg.solve(system(0.1), degree=2)
    with pytest.warns(slspg.AccuracyWarning, match="singular somewhere"):
        slspg.solve(system(0.3), degree=2)


def test_an_infinite_variance_at_the_end_of_a_law_is_warned_of():
    with pytest.warns(slspg.AccuracyWarning, match="far tail"):
        slspg.solve(scaled(slspg.law("gamma", shape=1.5)), degree=40)


def test_a_separation_into_huge_terms_would_be_caught(monkeypatch):
    space = fd.FunctionSpace(fd.UnitSquareMesh(20, 20), "CG", 1)
    u, v, (x, y) = (
        fd.TrialFunction(space),
        fd.TestFunction(space),
        fd.SpatialCoordinate(space.mesh()),
    )
    p, q = laws = {fd.Constant(1): slspg.law("uniform", lower=0.3, upper=0.7) for _ in range(2)}
    a = (fd.dot(fd.grad(u), fd.grad(v)) + u * v) * fd.dx
    load = fd.exp(-((x - p) ** 2 + (y - q) ** 2) / 0.01) * v * fd.dx(degree=3)
    slspg.solve(slspg.from_forms(a, load, laws=laws), degree=5)
    monkeypatch.setattr(separation._Separator, "_is_safe", lambda *_: True)
    with pytest.warns(slspg.AccuracyWarning, match="spot check"):
        slspg.solve(slspg.from_forms(a, load, laws=laws), degree=5)


def test_solves_that_were_wrongly_shared_would_be_caught(monkeypatch):
    identify = TermwiseSolver._identify

    def one_key(solver, points):
        return identify(solver, points)[0], [b""] * len(points)

    monkeypatch.setattr(TermwiseSolver, "_identify", one_key)
    matrix = [np.diag([1e10] * 9 + [0]), (np.diag([0] * 9 + [1e-12]), "k")]
    system = slspg.from_matrices(
        matrix, [np.ones(10)], laws={"k": slspg.law("uniform", lower=1, upper=2)}
    )
    with pytest.warns(slspg.AccuracyWarning, match="spot check"):
        slspg.solve(system, "pseudospectral", degree=6)


def test_a_sweep_shares_the_solves_and_warns_of_its_last_basis_alone(tmp_path, monkeypatch):
    points, solve = [], check.solve_as_stated
    monkeypatch.setattr(check, "solve_as_stated", lambda w, p: points.append(p) or solve(w, p))
    changes = {"basis.degree": [0, 1, 8], "solve.methods": ["galerkin", "pseudospectral"]}

    folder = slspg.run("diffusion-1", changes | {"solve.check": 3}, tmp_path)
    summary = json.loads((folder / "summary.json").read_text())
    errors = [run["check"]["solution"] for run in summary["runs"]]
    assert len(points) <= 3 + 2 and not summary.get("warnings")
    assert errors[0] > 0.3 and errors[2] < 1e-3
    with (folder / "runs.csv").open() as table:
        assert [float(row["check_solution"]) for row in csv.DictReader(table)] == errors
    assert f"{errors[2]:.1e}" in (folder / "index.html").read_text()


@pytest.mark.parallel([1, 2])
def test_a_stored_result_knows_what_does_not_vary(shared_tmp_path):
    # The source is odd about the middle of the interval, where u is then zero.
    changes = {
        "mesh": {"cells": [10]},
        "fields": {},
        "pde": {"diffusivity": "exp(xi / 3)", "source": "x - 0.5"},
        "qoi": {"kind": "points", "at": [[0.5], [0.2]]},
        "basis.degree": 3,
        "solve.methods": "galerkin",
    }
    stored = slspg.load(slspg.run("diffusion-1", changes, shared_tmp_path))
    assert stored.sobol()[0] == pytest.approx([1, 1, 1, 1, 0, 1, 1, 1, 1])
    assert stored.outputs.sobol_first[:, 0] == pytest.approx([0, 1])
