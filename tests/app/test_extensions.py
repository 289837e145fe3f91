"""A new method and a new preconditioner are one class each, with no other edit."""

import numpy as np
import pytest

import slspg
from slspg.solvers.algebra import PRECONDITIONERS
from slspg.solvers.algebra.preconditioners import Preconditioner
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import CoupledMethod, SampleMethod


class Regression(SampleMethod):
    """M = A⁻¹, with the expectation replaced by a mean over Sobol points."""

    label = "least squares on solves at points"
    measure = "eta_e"

    def fit(self, solution, basis):
        samples = basis.variables.sample(512)
        return solution(samples) @ np.linalg.pinv(basis(samples)).T


class Diagonal(Preconditioner):
    """diag(E[s·ψψᵀ]) ⊗ A₀."""

    def coupling(self):
        moments = self.equations.scale_moments()
        return None if moments is None else np.diag(np.diag(moments))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for registry in (METHODS, PRECONDITIONERS):
        monkeypatch.setattr(registry, "_kinds", dict(registry._kinds))
    METHODS.register("regression", Regression)
    PRECONDITIONERS.register("diagonal", Diagonal)


@pytest.mark.parametrize("basis", ["basis.degree=[2, 9]", "basis.tolerance=1e-4"])
def test_they_run_from_the_command_line_to_the_report(
    basis, springs, command, summary_of, tmp_path
):
    changes = [basis, "solve.methods=['regression', 'galerkin']", "solve.preconditioner=diagonal"]
    words = [springs.case, *(f"--set={change}" for change in changes)]
    checked = command("check", *words).out
    assert "regression is least squares on solves at points" in checked
    assert "preconditioner: diagonal, since the settings ask for it" in checked

    done = command("run", *words, "--output", "out")
    assert (done.status, done.err) == (0, "")
    last = {run["method"]: run for run in summary_of(tmp_path / "out")["runs"]}
    for run in last.values():
        mean = 1.5 * np.log(3) * springs.outputs @ springs.shape
        assert run["qoi"]["mean"] == pytest.approx(mean, rel=1e-4)
    page = (tmp_path / "out/index.html").read_text()
    assert Regression.label in page and "cg with the preconditioner diagonal" in page


LUMPED = """
[variables.a]
distribution = "uniform"
lower = -1
upper = 1
[mesh]
cells = [3]
[pde]
reaction = "{}"
source = "{}"
[qoi]
kind = "integral"
"""
TIME = '[time]\nend = 1\nsteps = 50\ninitial = "2 + a"\n'


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (LUMPED.format("2 + a", 1), lambda a: 1 / (2 + a)),
        (LUMPED.format("1 + u", "2 + a"), lambda a: (np.sqrt(9 + 4 * a) - 1) / 2),
        (LUMPED.format(1, 0) + TIME, lambda a: (2 + a) / np.e),
        (LUMPED.format("u", 0) + TIME, lambda a: (2 + a) / (3 + a)),
    ],
    ids=["linear", "nonlinear", "transient", "both"],
)
@pytest.mark.parametrize("rank", ["full", "low"])
def test_a_new_method_of_either_kind_is_what_runs_on_every_model(text, exact, rank, tmp_path):
    """With no flux, u is the same everywhere. At degree 0 each method has an answer of its own."""
    (tmp_path / "case.toml").write_text(text)
    system, calls = slspg.from_file(tmp_path / "case.toml"), []

    class Median(SampleMethod):
        label, measure = "u at the medians", "eta_e"

        def fit(self, solution, basis):
            return solution(basis.variables.centre[None])

    class Counted(CoupledMethod):
        label, measure = "Galerkin", "eta_A"

        def equations(self, expectations, basis):
            calls.append(len(basis))
            return expectations.galerkin_equations(basis)

    METHODS.register("median", Median)
    METHODS.register("counted", Counted)
    median = slspg.solve(system, "median", degree=0, check=0, rank=rank)
    assert median.outputs.mean == pytest.approx(exact(0.0), rel=1e-4)
    for method in ("regression", "counted"):
        run = slspg.solve(system, method, degree=8, rank=rank)
        assert run.outputs([0.6])[0] == pytest.approx(exact(0.6), rel=1e-4) and not run.warnings
    assert set(calls) == {9}
