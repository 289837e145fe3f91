"""Names, Sobol indices of pairs and groups, values by name, and what is printed."""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import slspg
from slspg.solvers.chaos.laws.variables import Variables
from slspg.solvers.chaos.polynomials.fitting import fitted
from slspg.solvers.surrogate.digits import rounded


def of_source(source, laws, degree):
    """u = (f, f/2), so the outputs are f and f/2."""
    outputs = {"whole": [1.0, 0], "half": np.array([0, 1.0])}
    system = slspg.from_matrices(
        np.diag([1.0, 2]), (np.ones(2), source), laws=laws, outputs=outputs
    )
    return slspg.solve(system, degree=degree)


@pytest.mark.parallel([1, 2])
def test_the_indices_of_pairs_and_groups_are_ishigamis():
    source = "sin(x[0]) + 7 * sin(x[1])**2 + 0.1 * z**4 * sin(x[0])"
    angle = stats.uniform(-np.pi, 2 * np.pi)
    outputs = of_source(source, {"x": [angle] * 2, "z": angle}, degree=14).outputs
    parts = np.array(
        [(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)]
    )
    first, second, pair = parts / parts.sum()
    assert outputs.names == ["whole", "half"]
    assert outputs["half"].std == pytest.approx(np.sqrt(parts.sum()) / 2, rel=1e-6)
    expected = np.array([[0, 0, pair], [0, 0, 0], [pair, 0, 0]])
    assert outputs.sobol_second[1] == pytest.approx(expected, abs=1e-6)

    grouped = outputs.sobol_grouped({"angles": "x"})
    assert grouped["inputs"] == ["angles", "z"]
    assert grouped["first"][0] == pytest.approx([first + second, 0], abs=1e-6)
    assert grouped["total"][0] == pytest.approx([1, pair], abs=1e-6)
    assert grouped["second"][0, 0, 1] == pytest.approx(pair, abs=1e-6)
    joint = outputs.sobol_grouped({"joint": ["x[0]", "z"]})["first"][0]
    assert joint == pytest.approx([first + pair, second], abs=1e-6)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.norm(3, 0.5), stats.uniform(1, 2), stats.beta(2, 3, loc=-1, scale=4),
        stats.gamma(2.5, scale=2), stats.gamma(a=2.5, loc=1), stats.lognorm(0.3, scale=5),
        stats.truncnorm(-1, 2, 10, 2), stats.weibull_min(2, scale=3), stats.poisson(4),
        stats.binom(5, 0.3, loc=2), stats.rv_discrete(values=([1, 2.5, 7], [0.2, 0.5, 0.3])),
    ],
    ids=lambda frozen: getattr(frozen, "dist", frozen).name,
)  # fmt: skip
def test_a_frozen_law_has_scipys_moments(frozen):
    degree = 6 if getattr(frozen, "dist", frozen).name == "lognorm" else 1
    whole = of_source("k", {"k": frozen}, degree).outputs["whole"]
    assert (whole.mean, whole.std) == pytest.approx((frozen.mean(), frozen.std()), rel=1e-7)


@pytest.fixture(scope="module")
def run():
    return of_source("k * f", {"k": stats.uniform(1, 1), "f": stats.norm(10, 1)}, degree=2)


def test_values_may_be_given_by_name(run):
    assert run.outputs({"f": [9, 11], "k": 1.5}) == pytest.approx(np.outer([13.5, 16.5], [1, 0.5]))
    with pytest.warns(slspg.AccuracyWarning, match="k = 3 is outside the range of uniform"):
        assert run.expansion({"k": 3, "f": 10}) == pytest.approx([30, 15])
    assert run.outputs["half"].exceedance(run.outputs["half"].quantiles(0.9)) == pytest.approx(
        0.1, 1e-3
    )


def test_results_print_as_a_few_lines(run):
    assert repr(run).splitlines()[1:] == [
        "  whole  mean 15.0000, std 3.2660",
        "  half   mean 7.50000, std 1.63299",
    ]
    # The headline has the worst of the errors that are known, also of an output.
    rough = dataclasses.replace(run, check={"points": 4, "solution": 0.01, "qoi": [0.3, 0.0]})
    assert "error 3e-01 × std" in repr(rough)
    assert "error 9e+00 × std" in repr(dataclasses.replace(rough, qoi_estimate=9.0))
    assert repr(run.expansion).startswith("expansion in k, f: 6 modes of degree up to 2\n")
    assert (
        repr(run._system)
        == "system of 2 unknowns\n  k ~ uniform(lower=1, upper=2)\n  f ~ norm(loc=10, scale=1)"
    )


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [(1234.567, 0.01, "1234.57"), (1234.567, 40, "1200"), (-2.1e11, 3e8, "-2.10e+11"),
     (3.14159e-9, 1e-12, "3.142e-09"), (1e-17, 1e-3, "0"), (0.99996, 1e-3, "1.000")],
)  # fmt: skip
def test_only_the_digits_that_hold_are_printed(value, uncertainty, text):
    assert rounded(value, uncertainty) == text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: run.expansion({"k": 1.5}), "give one for f"),
        (lambda run: run.expansion({"g": 1.5}), r"'g' is none of the variables \(k, f\)"),
        (lambda run: run.expansion("high"), "expected a number for each variable"),
        (lambda run: run.outputs["quarter"], "choose from whole, half"),
        (lambda run: run.outputs.quantiles([5, 95]), "from 0 to 1"),
        (lambda run: run.outputs.sobol_grouped({"a": "k", "b": "k"}), "no two may share"),
        (lambda run: run.save(None), "folder: expected the path"),
        (lambda run: slspg.solve(run), "system: expected a system"),
        (lambda run: slspg.solve(run._system, 3), "degree goes in degree="),
        (lambda run: slspg.solve(run._system, degre=3), "did you mean 'degree'"),
        (lambda run: slspg.solve(run._system, nullspace=0), "pass it to slspg.from_forms"),
        (lambda run: slspg.solve(run._system, solver_parameters="-x"), "expected a dict"),
        (lambda _: slspg.from_matrices(np.eye(2), np.ones(2)), "missing .*'laws'. Call it as"),
        (lambda _: slspg.from_matrices(1, 1, law={}), "did you mean 'laws'"),
        (lambda _: slspg.from_matrices(1, 1, laws={"k": stats.norm}), "k: expected .*frozen"),
        (lambda _: slspg.law("normal", 1, 2), "too many positional"),
        (lambda _: slspg.load(None), "folder: expected"),
        (lambda _: slspg.run("diffusion-1", 3), "overrides: expected a dict"),
    ],
)
def test_a_wrong_argument_is_told_what_to_pass(run, call, message):
    with pytest.raises(slspg.InputError, match=message):
        call(run)


def test_solver_parameters_hold_for_one_call(run):
    options = {"ksp_type": "gmres", "spatial": {"pc_type": "lu", "tipo": None}}
    with pytest.warns(UserWarning, match="did not use spatial_tipo. "):
        solver = slspg.solve(run._system, solver_parameters=options).summary()["route"]["solver"]
    assert solver.startswith("gmres") and "-spatial_pc_type lu" in solver
    assert slspg.solve(run._system).summary()["route"]["solver"].startswith("cg")


@pytest.mark.parametrize(
    ("count", "function", "mean", "square", "rel"),
    [
        (1, lambda t: t[:, 0] ** 6, 15, 10395, 1e-9),
        (1, lambda t: np.abs(t[:, 0]), np.sqrt(2 / np.pi), 1, 1e-2),
        (2, lambda t: t.max(axis=1), 1 / np.sqrt(np.pi), 1, 5e-3),
        (10, lambda t: np.square(t).sum(axis=1), 10, 120, 1e-9),
    ],
)
def test_a_fit_finds_the_moments_of_even_and_rough_functions(count, function, mean, square, rel):
    variables = Variables(list(map(str, range(count))), [slspg.law("normal")] * count)
    _, (found,), _ = fitted(variables, lambda t: function(t)[:, None], (), 1e-6, 4096)
    expected = mean, np.sqrt(square - mean**2)
    assert (found[0], np.linalg.norm(found[1:])) == pytest.approx(expected, rel=rel)
