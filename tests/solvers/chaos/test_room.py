"""What would not fit in memory is refused before it is made, or left out if it is only a figure."""

import numpy as np
import pytest

import slspg
from slspg.solvers.chaos import room


@pytest.fixture(autouse=True)
def _ten_megabytes(monkeypatch):
    monkeypatch.setattr(room, "_limit", room._limit)
    monkeypatch.setattr("slspg.solvers.study.driver.memory_per_rank", lambda _: 1e7)


def inverse(matrix, count):
    laws = {"k": [slspg.law("uniform", lower=0.5, upper=1.5)] * count}
    return slspg.from_matrices([(np.eye(1), matrix)], np.ones(1), laws=laws, outputs=[np.eye(1)])


@pytest.mark.parametrize(
    ("matrix", "count", "settings"),
    [
        ("sum(k)", 30, {"degree": 3}),
        ("sum(k)", 15, {"degree": 3, "expectations": "sampled"}),
        ("sum(k)", 120, {"tolerance": 1e-8}),
        ("exp(sum(k) / 10)", 12, {"degree": 3}),
        ("sqrt(sum(k))", 3, {"degree": 12}),
    ],
)
def test_tables_that_do_not_fit_are_refused(matrix, count, settings):
    with pytest.raises(slspg.InputError, match="too large for memory"):
        slspg.solve(inverse(matrix, count), **settings)


def test_a_solution_stands_without_a_residual_that_does_not_fit():
    run = slspg.solve(inverse("sum(k)", 150), degree=1)
    assert "eta_r" not in run.errors
    # E[1/s] = (1 + Var s/m² + …)/m, for a sum s of mean m.
    assert run.outputs.mean[0] == pytest.approx((1 + 1 / 1800) / 150, rel=1e-5)
