"""Matrices with rows, unknowns or means of very different sizes, against closed forms."""

import numpy as np
import pytest
from dense_oracle import Oracle, piecewise_rule, stiffness, tensor
from scipy import sparse

import slspg

pytestmark = pytest.mark.filterwarnings("error::slspg.AccuracyWarning")
ONE_TO_TWO = slspg.law("uniform", lower=1, upper=2)
# Of 1/k, for that law.
MEAN, STD = np.log(2), np.sqrt(0.5 - np.log(2) ** 2)


def layers(count, datum=0.0, units=1.0):
    """A unit flux through layers in series: u_i = datum + Σ_{m ≤ i} 1/k_m."""
    steps = np.eye(count) - np.eye(count, k=-1)
    return slspg.from_matrices(
        [(units * np.outer(step, step), f"k[{m}]") for m, step in enumerate(steps)],
        [units * np.eye(count)[-1], (units * datum * np.eye(count)[0], "k[0]")],
        laws={"k": [ONE_TO_TWO] * count},
        outputs=[np.eye(count)[[0, -1]]],
    )


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral", "goal"])
@pytest.mark.parametrize("count", [2, 4])
def test_a_large_datum_leaves_the_spread_as_it_is(count, method):
    outputs = slspg.solve(layers(count, 1e8), method, degree=7).expansion.outputs
    assert outputs.mean - 1e8 == pytest.approx([MEAN, count * MEAN], abs=1e-4)
    assert outputs.std == pytest.approx([STD, np.sqrt(count) * STD], abs=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral"])
@pytest.mark.parametrize("wind", [0.0, 0.6])
def test_rows_held_by_a_penalty(wind, method):
    fixed = stiffness(np.ones(12)) + wind * (np.eye(11, k=1) - np.eye(11, k=-1))
    load, outputs = np.full(11, 0.1), np.eye(11)[[3, 6]]
    fixed[0, 0] = fixed[-1, -1] = load[-1] = 1e28
    oracle = Oracle(
        lambda c: fixed + 0.1 * c * np.eye(11), lambda c: load, tensor(piecewise_rule([1, 2])), 6
    )
    system = slspg.from_matrices(
        [fixed, (0.1 * np.eye(11), "c")], [load], laws={"c": ONE_TO_TWO}, outputs=[outputs]
    )
    found = slspg.solve(system, method, degree=6).expansion.outputs(oracle.rule[0])
    assert found == pytest.approx(oracle.u @ outputs.T, abs=1e-6)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("method", ["galerkin", "pseudospectral", "goal"])
def test_a_tiny_coupling_to_a_huge_unknown_is_not_taken_for_round_off(method):
    rod, nothing = stiffness(np.ones(6)), np.zeros((5, 5))
    fixed = np.block([[rod, -1e-22 * rod], [nothing, nothing]])
    system = slspg.from_matrices(
        [fixed, (np.block([[nothing, nothing], [nothing, rod]]), "k")],
        [np.append(np.zeros(5), rod @ np.full(5, 1e22))],
        laws={"k": ONE_TO_TWO},
        outputs=[np.eye(10)[[2, 7]]],
    )
    outputs = slspg.solve(system, method, degree=7).expansion.outputs
    assert outputs.mean == pytest.approx([MEAN, 1e22 * MEAN], rel=1e-6)
    assert outputs.std == pytest.approx([STD, 1e22 * STD], rel=1e-5)


@pytest.mark.parametrize("method", ["galerkin", "residual"])
def test_a_network_whose_preconditioned_residual_first_grows(method):
    generator = np.random.default_rng(0)
    ends = np.array([np.arange(1, 300), generator.integers(np.arange(1, 300))]).T
    lines = sparse.csr_array((np.tile([1, -1], 299), ends.ravel(), 2 * np.arange(300)))
    admittance = lines.T @ sparse.diags_array(10 ** generator.uniform(0, 4, 299)) @ lines
    admittance += sparse.diags_array(np.eye(300)[0])
    gains, voltages = np.linspace(0.1, 0.4, 300), np.linspace(1, 2, 300)
    system = slspg.from_matrices(
        [admittance, (admittance @ sparse.diags_array(gains), "2 * k - 3")],
        [admittance @ voltages],
        laws={"k": ONE_TO_TWO},
    )
    expansion = slspg.solve(system, method, degree=16).expansion
    assert expansion([1.9]) == pytest.approx(voltages / (1 + 0.8 * gains), rel=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["galerkin", "residual", "pseudospectral"])
@pytest.mark.parametrize("check", [0, 4])
def test_what_does_not_vary_has_no_sobol_indices(method, check):
    # The sum of the unknowns is zero whatever k and c are, and so is the middle one.
    matrix, load = stiffness(np.ones(12)) / 3, np.linspace(-0.7, 0.7, 11)
    system = slspg.from_matrices(
        [(matrix, "k"), (np.eye(11) / 7, "c")],
        [load],
        laws={"k": ONE_TO_TWO, "c": ONE_TO_TWO},
        outputs=[np.array([np.ones(11), 1e-20 * np.eye(11)[0]])],
    )
    expansion = slspg.solve(system, method, degree=4, check=check).expansion
    assert expansion.outputs.sobol_first[0].tolist() == [0, 0]
    assert expansion.outputs.sobol_first[1].sum() > 0.9
    shares = np.concatenate(system.comm.allgather(expansion.sobol_indices(total=True))).sum(axis=1)
    assert shares[5] == 0 and (np.delete(shares, 5) >= 1).all()


def test_a_constant_flux_neither_has_indices_nor_holds_up_an_adaptive_basis():
    flux = [(np.eye(1, 2), "k")]
    system = slspg.from_matrices(
        [(np.eye(2), "k")], [np.ones(2)], laws={"k": ONE_TO_TWO}, outputs=flux
    )
    run = slspg.solve(system, tolerance=1e-2)
    assert len(run.expansion.basis) <= 4
    assert run.expansion.outputs.sobol_total.tolist() == [[0]]


def test_a_probability_that_rests_on_few_samples_comes_with_a_warning():
    system = slspg.from_matrices(
        [np.eye(1)], [(np.ones(1), "z")], laws={"z": slspg.law("normal")}, outputs=[np.eye(1)]
    )
    outputs = slspg.solve(system, degree=1).expansion.outputs
    assert outputs.exceedance(3)[0] == pytest.approx(1.3499e-3, rel=0.01)
    with pytest.warns(slspg.AccuracyWarning, match=r"rests on [345] of 131072 samples"):
        outputs.exceedance(4)
    with pytest.warns(slspg.AccuracyWarning, match="quantile rests on 0 of"):
        outputs.quantiles([0.5, 1e-6])
