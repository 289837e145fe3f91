"""SciPy's laws: their coordinates, moments and quantiles, against closed forms."""

import math

import numpy as np
import pytest
from scipy import special, stats
from scipy.stats._distr_params import distcont

import slspg
from slspg.solvers.chaos.laws.families import Logarithmic, law
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.rules.tensor import tensor_rule

TAILS = np.array([1e-7, 1e-5, 1e-2, 0.3, 0.5, 0.9])
# SciPy takes seconds over each of these densities, and the last three names are slspg's own.
LEFT_OUT = {"ksone", "kstwo", "levy_stable", "studentized_range", "beta", "gamma", "uniform"}
NO_VARIANCE = {
    "alpha", "cauchy", "crystalball", "dpareto_lognorm", "foldcauchy", "halfcauchy", "kappa3",
    "landau", "levy", "levy_l", "lomax", "skewcauchy",
}  # fmt: skip


def outputs(made, matrix="1", rhs="c", degree=3, method="galerkin"):
    """The statistics of u = rhs / matrix."""
    terms = [(np.eye(2), matrix)], [(np.ones(2), rhs)]
    system = slspg.from_matrices(*terms, laws={"c": made}, outputs=[np.eye(1, 2)])
    return slspg.solve(system, method=method, degree=degree).expansion.outputs


@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
@pytest.mark.parametrize(("name", "unit"), [("loguniform", 1e-16), ("reciprocal", 1e12)])
def test_a_loguniform_coefficient_over_four_decades(name, unit, method):
    found = outputs(law(name, a=unit, b=1e4 * unit), "c", "1", 24, method)
    mean, square = (1 - 1e-4) / math.log(1e4), (1 - 1e-8) / math.log(1e8)
    assert found.mean * unit == pytest.approx([mean], rel=1e-7)
    assert found.std * unit == pytest.approx([math.sqrt(square - mean**2)], rel=1e-7)


@pytest.mark.parametrize(("name", "shapes"), [("lognorm", {"s": 0.8}), ("gibrat", {})])
@pytest.mark.parametrize("loc", [0.1, -3.0])
def test_a_shifted_lognormal_coefficient(name, shapes, loc):
    found = outputs(law(name, **shapes, loc=loc, scale=2), f"c - ({loc})", "1", 14)
    inverse = stats.lognorm(shapes.get("s", 1), scale=1 / 2)
    assert [*found.mean, *found.std] == pytest.approx([inverse.mean(), inverse.std()], rel=1e-7)


@pytest.mark.parametrize(
    ("name", "shapes"), [("lognorm", {"s": 2}), ("loguniform", {"a": 1e-3, "b": 10})]
)
def test_log_type_laws_honour_loc_and_scale(name, shapes):
    ours = law(name, **shapes, loc=-1, scale=3)
    theirs = getattr(stats, name)(**shapes, loc=-1, scale=3)
    t = ours.quantile(TAILS)
    assert ours.physical(t) == pytest.approx(theirs.ppf(TAILS), rel=1e-12)
    assert ours.standard(theirs.ppf(TAILS)) == pytest.approx(t, abs=1e-10)
    assert ours.mean == pytest.approx(theirs.mean(), rel=1e-12)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [pytest.param(*entry, id=entry[0]) for entry in distcont if entry[0] not in LEFT_OUT],
)
def test_every_family_has_its_spread_in_any_units_or_is_refused(name, shapes):
    family = getattr(stats, "vonmises_line" if name == "vonmises" else name)
    given = dict(zip((family.shapes or "").replace(",", " ").split(), shapes, strict=True))
    if name in NO_VARIANCE:
        with pytest.raises(slspg.InputError, match="polynomials of degree 1 need 2"):
            law(name, **given).recurrence(1)
        return
    # SciPy has no variance for some shapes of kappa4, so that is integrated.
    mean, variance = family.stats(*shapes)
    if np.isnan(variance):
        mean = family.expect(args=shapes)
        variance = family.expect(lambda x: (x - mean) ** 2, args=shapes)
    for unit in (1e-12, 1e12):
        ours = law(name, **given, loc=-unit, scale=unit)
        t, weights = ours.gauss(20 if isinstance(ours, Logarithmic) else 2)
        x = ours.physical(t) / unit + 1
        # Many of SciPy's own moments are integrals, good to about 1e-8.
        assert weights @ x == pytest.approx(mean, abs=1e-7 * math.sqrt(variance))
        assert weights @ (x - mean) ** 2 == pytest.approx(variance, rel=1e-7)


@pytest.mark.parametrize("skew", [1, -2, 3])
def test_pearson3_has_the_polynomials_of_a_gamma_law(skew):
    ours, gamma = law("pearson3", skew=skew), law("gamma", shape=4 / skew**2)
    expected = gamma.recurrence(40).spreads * abs(skew) / 2
    assert ours.recurrence(40).spreads * ours.scale == pytest.approx(expected, rel=1e-10)


def test_vonmises_is_one_period():
    k = np.arange(1, 40)
    series = (-1.0) ** k * special.iv(k, 4) / special.iv(0, 4) / k**2
    found = outputs(law("vonmises", kappa=4, loc=1))
    expected = [1, math.sqrt(math.pi**2 / 3 + 4 * series.sum())]
    assert [*found.mean, *found.std] == pytest.approx(expected, rel=1e-9)


def test_a_mean_that_dwarfs_the_spread_costs_the_polynomials_nothing():
    ours = law("logistic", loc=1e12, scale=1e-12)
    k = np.arange(1.0, 11)
    expected = math.pi * k**2 / np.sqrt(4 * k**2 - 1)
    assert ours.recurrence(10).spreads * ours.scale * 1e12 == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("name", "shapes", "degree"),
    [("t", {"df": 6}, 2), ("t", {"df": 6.5}, 3), ("pareto", {"b": 9}, 4), ("fisk", {"c": 4}, 1)],
)
def test_heavy_tails_allow_exactly_the_degrees_that_have_moments(name, shapes, degree):
    ours = law(name, **shapes)
    std = ours.recurrence(degree).spreads[0] * ours.scale
    assert std == pytest.approx(getattr(stats, name).std(**shapes), rel=1e-11)
    with pytest.raises(slspg.InputError, match=f"degree {degree + 1} need {2 * degree + 2}"):
        ours.recurrence(degree + 1)


def test_a_law_that_floating_point_cannot_hold_is_refused():
    with pytest.raises(slspg.InputError, match="cannot resolve the quantiles of 'pearson3'"):
        law("pearson3", skew=40)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [
        ("exponnorm", {"K": 1.5}),
        ("cauchy", {}),
        ("weibull_min", {"c": 0.3}),
        ("laplace_asymmetric", {"kappa": 2}),
        ("triang", {"c": 0.2}),
        ("dweibull", {"c": 2}),
    ],
)
def test_quantiles_keep_their_digits_in_both_tails(name, shapes):
    ours, theirs = law(name, **shapes), getattr(stats, name)(**shapes)
    below, above = (ours.physical(ours.quantile(TAILS, upper)) for upper in (False, True))
    assert theirs.cdf(below) == pytest.approx(TAILS, rel=1e-8, abs=0)
    assert theirs.sf(above) == pytest.approx(TAILS, rel=1e-8, abs=0)


def test_sampling_asks_little_of_scipy(monkeypatch):
    """SciPy inverts the distribution function of `exponnorm` point by point, for minutes."""
    family, asked = type(stats.exponnorm), []

    def counted(original):
        def method(self, x, shape):
            asked.append(np.size(x))
            assert sum(asked) < 10_000
            return original(self, x, shape)

        return method

    for name in ("_cdf", "_sf", "_logpdf"):
        monkeypatch.setattr(family, name, counted(getattr(family, name)))
    variables = Variables(["c"], [law("exponnorm", K=1.5)])
    values = variables.physical(variables.sample(2**17))
    assert asked and [values.mean(), values.var()] == pytest.approx([1.5, 3.25], rel=1e-3)


def test_quantiles_of_an_output():
    probabilities = [0.01, 0.5, 0.99]
    found = outputs(law("exponnorm", K=1.5)).quantiles(probabilities)[:, 0]
    assert stats.exponnorm.cdf(found, 1.5) == pytest.approx(probabilities, abs=2e-5)


@pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
def test_a_kink_in_the_density_costs_a_tensor_rule_nothing():
    def integrands(points):
        return 1 / (1 + np.square(variables.physical(points)[:, :1] / 3))

    variables = Variables(["c", "d"], [law("laplace"), law("uniform")])
    rule = tensor_rule(variables, [2, 2], integrands, [])
    sine, cosine = special.sici(3)
    expected = 3 * (cosine * math.sin(3) + (math.pi / 2 - sine) * math.cos(3))
    assert rule.weights @ integrands(rule.points) == pytest.approx([expected], rel=1e-10)


def test_a_stable_law_keeps_the_tail_that_scipy_loses():
    alpha, beta = 1.8, -0.5
    ours = law("levy_stable", alpha=alpha, beta=beta)
    x = ours.physical(ours.quantile(np.array([1e-7]), upper=True))
    # The leading term of the tail. The next is smaller by x^−α, which is about 1e-5.
    tail = (1 + beta) * math.gamma(alpha) * math.sin(math.pi * alpha / 2) / math.pi * x**-alpha
    assert tail == pytest.approx([1e-7], rel=1e-4)
    with pytest.raises(slspg.InputError, match="enough finite moments"):
        ours.recurrence(1)
