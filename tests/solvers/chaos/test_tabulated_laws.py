"""SciPy's histograms, mixtures, subclasses and newer laws, against their own moments."""

import numpy as np
import pytest
from scipy import stats

import slspg

needs_newer = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="needs SciPy 1.15")


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


def solved(law):
    """The run whose output is the variable itself."""
    system = slspg.from_matrices(
        [np.eye(1)], [(np.ones(1), "f")], laws={"f": law}, outputs=[np.eye(1)]
    )
    return slspg.solve(system, degree=2)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_histogram_with_empty_bins_is_solved_saved_and_read(unit, tmp_path):
    law = stats.rv_histogram(([2, 0, 5, 3], unit * np.array([1, 2, 3, 4, 7])), density=False)
    solved(law).save(tmp_path / "saved")
    output = slspg.load(tmp_path / "saved").outputs[0]
    assert (output.mean, output.std) == pytest.approx((law.mean(), law.std()), rel=1e-9, abs=0)
    assert output.quantiles([0.1, 0.9]) == pytest.approx(law.ppf([0.1, 0.9]), rel=1e-4, abs=0)


def test_a_subclass_with_a_density_alone():
    output = solved(Ramp(a=0, b=1)(loc=1, scale=3)).outputs[0]
    assert (output.mean, output.std) == pytest.approx((3, 0.5**0.5), rel=1e-9)


@needs_newer
@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.Mixture([stats.Normal(mu=m, sigma=0.2) for m in (5, 8)], weights=[0.9, 0.1]),
        lambda: stats.truncate(stats.Normal(mu=2, sigma=1), lb=1, ub=4),
        lambda: stats.make_distribution(stats.gamma)(a=3),
    ],
)
def test_a_law_of_the_newer_interface(make):
    output = solved(law := make()).outputs[0]
    expected = float(law.mean()), float(law.standard_deviation())
    assert (output.mean, output.std) == pytest.approx(expected, rel=1e-9)


@needs_newer
def test_newer_laws_with_classical_polynomials_get_them():
    assert repr(slspg.law(2 * stats.Normal() + 5)) == "normal(mean=5, std=2)"
    assert repr(slspg.law(stats.Uniform(a=1, b=3))) == "uniform(lower=1, upper=3)"
    assert repr(slspg.law(stats.exp(stats.Normal(sigma=0.5)))) == "lognorm(s=0.5, loc=0, scale=1)"
    with pytest.raises(slspg.InputError, match="each parameter must be one number"):
        slspg.law(stats.Normal(mu=[1, 2], sigma=1))


def test_a_normal_law_that_scipy_cuts_on_one_side():
    output = solved(law := stats.truncnorm(-2, np.inf, 1, 0.2)).outputs[0]
    assert (output.mean, output.std) == pytest.approx((law.mean(), law.std()), rel=1e-9)
