"""Discrete inputs keep to their own values, exactly, against sums over those values."""

import math

import numpy as np
import pytest
from scipy import stats

import slspg
from slspg.solvers.chaos.polynomials.recurrences import thinned

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")


def ratio(matrix, load, laws, **more):
    """The system whose output is load / matrix."""
    terms = [(np.eye(2), matrix)], [(np.ones(2), load)]
    return slspg.from_matrices(*terms, laws=laws, outputs=[np.eye(1, 2)], **more)


def statistics(run):
    return run.outputs.mean[0], run.outputs.std[0]


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
def test_counts_can_be_compared_rounded_and_used_as_exponents(method):
    laws = {"n": stats.randint(0, 7), "m": stats.randint(1, 4)}
    system = ratio("1 + (n + m == 5)", "floor(n) + n % 3 + sqrt(n) + (-1)**n", laws)
    n, m = np.meshgrid(np.arange(7), np.arange(1, 4))
    exact = (n + n % 3 + np.sqrt(n) + (-1) ** n) / (1 + (n + m == 5))
    found = statistics(slspg.solve(system, method, degree=8))
    assert found == pytest.approx((exact.mean(), exact.std()), rel=1e-9)


@pytest.mark.parametrize("count", [40, 2000])
@pytest.mark.parametrize("is_assembled", [False, True])
def test_a_users_code_gets_only_values_of_the_law(count, is_assembled):
    values, seen = 1e-9 * np.arange(count), set()

    def load(given):
        seen.add(given[0])
        return 1e9 * given[0] / count + given[1]

    laws = {"n": slspg.law("data", values=values), "f": stats.uniform()}
    system = ratio(1.0, load, laws)
    if is_assembled:
        system = slspg.from_function(
            lambda given: (np.eye(1), np.full(1, load(given))), laws=laws, outputs=[np.eye(1)]
        )
    exact = (count - 1) / (2 * count) + 0.5, math.sqrt((2 - count**-2.0) / 12)
    assert statistics(slspg.solve(system, degree=1)) == pytest.approx(exact, rel=1e-7)
    assert seen <= set(values)


def test_a_thinned_rule_keeps_the_moments():
    nodes = np.linspace(-1, 1, 500)
    weights = np.exp(-20 * nodes**2)
    few, kept = thinned(nodes, weights, 12)
    assert len(few) <= 12 and set(few) <= set(nodes) and (kept > 0).all()
    assert kept @ np.vander(few, 12) == pytest.approx(weights @ np.vander(nodes, 12), abs=1e-10)


def test_a_shifted_count_loses_no_values():
    assert slspg.law(stats.poisson(30, loc=0.1)).mean == pytest.approx(30.1, rel=1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_an_output_does_not_exceed_its_own_value(unit):
    law = stats.poisson(3)
    outputs = slspg.solve(ratio(1.0, f"{unit} * n", {"n": law}), degree=2).outputs[0]
    assert outputs.exceedance(unit * np.arange(6)) == pytest.approx(law.sf(range(6)), abs=2e-5)


def test_a_quantile_is_a_value_that_the_output_takes():
    outputs = slspg.solve(ratio(1.0, "n", {"n": stats.bernoulli(0.5)}), degree=1).outputs[0]
    assert outputs.quantiles([0.5, 0.6]) == pytest.approx([0, 1], abs=1e-9)


def test_a_stored_output_still_compares_exactly(tmp_path):
    factor = " + ".join(f"{k * k} * (n == {k})" for k in range(12))
    system = slspg.from_matrices(
        [np.eye(1)], np.ones(1), laws={"n": stats.randint(0, 12)}, outputs=[(np.eye(1), factor)]
    )
    slspg.solve(system, degree=1).save(tmp_path / "saved")
    counts = np.arange(12.0)[:, None]
    assert slspg.load(tmp_path / "saved").outputs(counts) == pytest.approx(counts**2, abs=1e-9)


@pytest.mark.parametrize("expectations", ["auto", "sampled"])
def test_a_switch_allows_any_degree_in_the_other_variables(expectations):
    system = ratio("k", "s", {"s": stats.bernoulli(0.3), "k": stats.uniform(1, 1)})
    run = slspg.solve(system, degree=9, expectations=expectations)
    mean = 0.3 * math.log(2)
    assert run.expansion.basis.degrees.tolist() == [1, 9]
    assert statistics(run) == pytest.approx((mean, math.sqrt(0.15 - mean**2)), rel=1e-6)


def test_correlated_switches_end_with_the_true_cause(monkeypatch):
    monkeypatch.setattr("slspg.solvers.study.refinement._MOST_MODES", 60)
    laws = {"s": [stats.bernoulli(0.5)] * 2}
    system = ratio(1.0, "sum(s)", laws, correlation=[[1, 0.6], [0.6, 1]])
    with pytest.warns(slspg.AccuracyWarning, match="correlated discrete variable is a step"):
        run = slspg.solve(system, tolerance=1e-2, check=0)
    # Sheppard's formula.
    assert statistics(run) == pytest.approx((1, math.sqrt(0.5 + math.asin(0.6) / math.pi)), rel=0.1)


@pytest.mark.parametrize("law", [stats.zipf(2.5), stats.zipf(1.01), stats.randint(0, 10**12)])
def test_too_many_values_are_refused(law):
    with pytest.raises(slspg.InputError, match="at most 100000 values"):
        slspg.law(law)


def test_a_heavy_discrete_law_can_be_truncated():
    k = np.arange(1.0, 1001)
    mean = slspg.law(stats.zipf(2.5), truncate=[1, 1000]).mean
    assert mean == pytest.approx(np.sum(k**-1.5) / np.sum(k**-2.5), rel=1e-12)
