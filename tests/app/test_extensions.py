"""A new method and a new preconditioner are one class each, with no other edit."""

import numpy as np
import pytest

from slspg.solvers.algebra import PRECONDITIONERS
from slspg.solvers.algebra.preconditioners import Preconditioner
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import SampleMethod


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
