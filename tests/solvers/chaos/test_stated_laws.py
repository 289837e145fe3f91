"""Data, truncations, lognormals by their moments and copulas, against sums and closed forms."""

import math
from functools import reduce

import numpy as np
import pytest
from scipy import integrate, stats

import slspg
from slspg import InputError, law
from slspg.solvers.chaos.laws.variables import Variables

K, B = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]]), np.array([1.0, 2, 3])
SUM = np.ones((1, 3))
TOTAL = np.linalg.solve(K, B).sum()
METHODS = ("galerkin", "residual", "pseudospectral", "goal")
MEASURED = np.random.default_rng(0).lognormal(0, 0.3, 300)
R = [[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1]]


def output(stiffness, load, laws, method="galerkin", correlation=None, **basis):
    """The output load/stiffness."""
    system = slspg.from_matrices(
        (K, stiffness), (B, load), laws=laws, outputs=SUM / TOTAL, correlation=correlation
    )
    return slspg.solve(system, method, **basis).expansion.outputs


def moments(values, weights):
    mean = np.average(values, weights=weights)
    return mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))


def found(outputs):
    return outputs.mean[0], outputs.std[0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("expectations", ["quadrature", "analytic"])
def test_the_full_degree_is_exact_at_discrete_values(method, expectations):
    values, weights = np.array([1e-2, 1.0, 3.0, 50.0]), [5, 0.01, 2, 1]
    laws = {"k": law("data", values=values, weights=weights)}
    q = output("k", "exp(-k) + (k == 1)", laws, method, degree=3, expectations=expectations)
    exact = (np.exp(-values) + (values == 1)) / values
    assert q(values[:, None])[:, 0] == pytest.approx(exact, rel=1e-6, abs=1e-7)
    assert found(q) == pytest.approx(moments(exact, weights), rel=1e-7)


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
@pytest.mark.parametrize("load", ["1", "abs(k - 1)"])
def test_a_constant_takes_plain_sums_over_measurements(method, load):
    k, f = MEASURED, np.abs(MEASURED - 1) if load != "1" else 1
    exact = {
        "galerkin": np.mean(f) / k.mean(),
        "residual": np.mean(k * f) / np.mean(k * k),
        "pseudospectral": np.mean(f / k),
    }
    q = output("k", load, {"k": law("data", values=k)}, method, degree=0, check=0)
    assert q.mean[0] == pytest.approx(exact[method], rel=1e-9)


@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_measurements_beside_a_continuous_variable(method):
    laws = {"k": law("data", values=MEASURED), "f": law("normal", mean=2)}
    q = output("k", "f", laws, method, degree=14)
    mean = 2 * np.mean(1 / MEASURED)
    std = math.sqrt(5 * np.mean(MEASURED**-2.0) - mean**2)
    assert found(q) == pytest.approx((mean, std), rel=1e-7)


@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_an_adaptive_basis_stops_where_the_values_end(method, count):
    values, weights = np.array([1.0, 2.0, 4.0]), np.array([0.5, 0.3, 0.2])
    laws = {"k": [law("data", values=values, weights=weights)] * count}
    stiffness = " + ".join(f"k[{m}]" for m in range(count))
    q = output(stiffness, "1", laws, method, tolerance=1e-7)
    exact = 1 / reduce(np.add.outer, [values] * count)
    mass = reduce(np.multiply.outer, [weights] * count)
    assert q.basis.degrees.tolist() == [2] * count
    assert found(q) == pytest.approx(moments(exact, mass), rel=1e-6)


def test_a_basis_ends_where_the_values_do():
    q = output("k", "1", {"k": law("data", values=[1, 2, 2, 4])}, degree=3)
    assert len(q.basis) == 3
    assert found(q) == pytest.approx(moments(1 / np.array([1, 2, 4]), [1, 2, 1]), rel=1e-9)


def test_polynomials_stay_orthonormal_beside_an_outlier():
    made = law("data", values=[*np.linspace(0, 1, 50), 30])
    psi = made.polynomials(made.atoms.points[:, 0], 40)
    np.testing.assert_allclose(psi.T @ psi / 51, np.eye(41), atol=1e-8)
    with pytest.raises(InputError, match="in floating point"):
        made.recurrence(40)


def test_samples_of_data_are_its_values_in_proportion():
    variables = Variables(["k"], [law("data", values=[4, 1, 2, 9], weights=[1, 4, 3, 0])])
    values, counts = np.unique(variables.physical(variables.sample(64)), return_counts=True)
    assert values == pytest.approx([1, 2, 4])
    assert counts.tolist() == [32, 24, 8]


@pytest.mark.parametrize("unit", [1, 1e-12, 1e200])
def test_a_lognormal_has_the_mean_and_std_that_it_was_given(unit):
    laws = {"f": law("lognormal", mean=3 * unit, std=1.5 * unit)}
    assert found(output("1", f"f / {unit}", laws, degree=10)) == pytest.approx((3, 1.5), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "parameters", "frozen", "ends"),
    [
        ("normal", {"mean": 1, "std": 2}, stats.norm(1, 2), (0.5, math.inf)),
        ("normal", {}, stats.norm(), (9, 10)),
        ("uniform", {"upper": 4}, stats.uniform(0, 4), (-1, 3)),
        ("gamma", {"shape": 2}, stats.gamma(2), (-math.inf, 3)),
        ("lognormal", {"sigma": 0.5}, stats.lognorm(0.5), (0, 2)),
        ("lognormal", {"sigma": 0.5}, stats.lognorm(0.5), (0.7, math.inf)),
        ("cauchy", {}, stats.cauchy(), (-2, 5)),
        ("weibull_min", {"c": 2}, stats.weibull_min(2), (1, math.inf)),
    ],
)
def test_a_truncated_law_has_the_conditional_moments(name, parameters, frozen, ends):
    low, high = np.clip(ends, *frozen.support())

    def expect(function):
        return integrate.quad(
            lambda x: function(x) * frozen.pdf(x), low, high, epsabs=0, epsrel=1e-11
        )[0]

    mass = expect(lambda x: 1)
    mean = expect(lambda x: x) / mass
    std = math.sqrt(expect(lambda x: (x - mean) ** 2) / mass)
    made = law(name, **parameters, truncate=ends)
    assert made.mean == pytest.approx(mean, rel=1e-9)
    assert found(output("1", "f", {"f": made}, degree=12)) == pytest.approx((mean, std), rel=1e-8)


def test_truncated_data_keeps_the_values_at_its_ends():
    assert law("data", values=[1, 2, 3, 7, 9], truncate=[2, 7]).mean == pytest.approx(4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", METHODS)
def test_a_ratio_of_correlated_lognormals(method):
    laws = {"k": law("lognormal", sigma=0.3), "f": law("lognormal", mu=1, sigma=0.4)}
    q = output("k", "f", laws, method, [[1, 0.7], [0.7, 1]], degree=9)
    exact = stats.lognorm(math.sqrt(0.09 + 0.16 - 2 * 0.7 * 0.12), scale=math.e)
    assert found(q) == pytest.approx((exact.mean(), exact.std()), rel=1e-7)
    assert q([[1.2, 3.0]])[0, 0] == pytest.approx(2.5, rel=1e-6)


@pytest.mark.filterwarnings("ignore::slspg.AccuracyWarning")
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
def test_correlated_measurements(method):
    laws = {"f": law("normal", mean=2), "k": law("data", values=MEASURED)}
    q = output("k", "f", laws, method, [[1, 0.5], [0.5, 1]], degree=5)
    # Value j has the scores y between two edges, and E[f | y] = 2 + y/2.
    density = stats.norm.pdf(stats.norm.ppf(np.linspace(0, 1, len(MEASURED) + 1)))
    mean = np.sum((2 / len(MEASURED) - np.diff(density) / 2) / np.sort(MEASURED))
    assert q.mean[0] == pytest.approx(mean, rel=1e-3)


def test_shared_variance_is_credited_to_the_earlier_variable():
    q = output(
        "1", "x[0] + x[1]", {"x": [law("normal")] * 2}, correlation=[[1, 0.6], [0.6, 1]], degree=1
    )
    assert q.std[0] ** 2 == pytest.approx(3.2)
    assert q.sobol_first[0] == pytest.approx([1.6**2 / 3.2, 0.64 / 3.2])


def test_a_copula_keeps_the_marginals_and_gives_the_scores_their_correlation():
    laws = [law("gamma", shape=2), law("uniform", upper=3), law("weibull_min", c=2)]
    frozen = [stats.gamma(2), stats.uniform(0, 3), stats.weibull_min(2)]
    variables = Variables(["a", "b", "c"], laws).correlated(R)
    points = variables.sample(256)
    values = variables.physical(points)
    scores = np.column_stack(
        [stats.norm.ppf(f.cdf(v)) for f, v in zip(frozen, values.T, strict=True)]
    )
    np.testing.assert_allclose(scores, points @ np.linalg.cholesky(R).T, atol=1e-9)
    np.testing.assert_allclose(variables.standard(values), points, atol=1e-9)
    for m in range(3):
        np.testing.assert_allclose(variables.formula(m)(points), values[:, m], rtol=1e-11)


def test_variables_with_no_correlation_keep_their_own_polynomials():
    laws = [law("uniform")] * 3
    assert Variables("abc", laws).correlated(np.eye(3)).copula is None
    assert (
        Variables("abc", laws).correlated([[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]]).laws[1] is laws[1]
    )


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (0.5, "3 rows of 3"),
        ([[1, 0], [0, 1, 0], [0]], "3 rows of 3"),
        ("identity", "3 rows of 3"),
        (2 * np.eye(3), "ones on its diagonal"),
        (np.full((3, 3), np.nan), "finite"),
        (np.triu(R), "symmetric.*a, b"),
        ([[1, 60, 0], [60, 1, 0], [0, 0, 1]], "from -1 to 1"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "positive definite.*No variables"),
        (np.ones((3, 3)), "positive definite.*function of the others"),
    ],
)
def test_what_is_no_correlation_matrix_is_refused(matrix, message):
    with pytest.raises(InputError, match=f"correlation: .*{message}"):
        output("1", "a", dict.fromkeys("abc", law("normal")), correlation=matrix, degree=1)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("data", {}, "values: is required"),
        ("data", {"values": [2, 2]}, "values: needs at least two"),
        ("data", {"values": [1, math.nan]}, "values: must be finite"),
        ("data", {"values": ["1", "2"]}, "values: expected a list of numbers"),
        ("data", {"values": [1, 2], "weights": [1]}, "weights: expected 2"),
        ("data", {"values": [1, 2], "weights": [1, -1]}, "weights: must not be negative"),
        ("data", {"values": [1, 2], "mean": 1}, "mean: 'data' takes"),
        ("data", {"values": [1, 2], "file": "a.csv"}, "values: give either"),
        ("data", {"values": [1, 2], "truncate": [2, 3]}, "truncate: .*fewer than two"),
        ("lognormal", {"mean": 1}, "std: is required"),
        ("lognormal", {"mean": 0, "std": 1}, "mean: must be positive"),
        ("lognormal", {"mean": 1, "sigma": 1}, "sigma: give either"),
        ("normal", {"truncate": 1}, "truncate: expected two numbers"),
        ("normal", {"truncate": [1, 1]}, "truncate: lower must be less"),
        ("uniform", {"truncate": [2, 3]}, "truncate: .*no probability"),
        ("lognormal", {"truncate": [-2, 0]}, "truncate: .*no probability"),
    ],
)
def test_a_law_that_is_wrongly_stated_is_refused(name, parameters, message):
    with pytest.raises(InputError, match=message):
        law(name, **parameters)
