"""Functions that are flat at a sparse grid's first nodes, against sums and closed forms."""

import math

import numpy as np
import pytest
from scipy import stats

import slspg


def ratio(matrix, load, laws):
    """The system whose output is load / matrix."""
    terms = [(np.eye(1), matrix)], [(np.ones(1), load)]
    return slspg.from_matrices(*terms, laws=laws, outputs=[np.eye(1)])


@pytest.mark.parametrize("count", [2, 4])
def test_a_hinge_of_several_variables_is_kept(count):
    laws = {"b": stats.norm(), "a": [stats.norm()] * 4}
    total = " + ".join(f"a[{m}]" for m in range(count))
    system = ratio("1", f"b + 6 * max(({total}) / sqrt({count}) - 1.5, 0)", laws)
    output = slspg.solve(system, degree=4, samples=4096, check=0).outputs[0]
    adapted = slspg.solve(system, qoi_tolerance=0.05, check=0)
    density, tail = stats.norm.pdf(1.5), stats.norm.sf(1.5)
    mean, square = 6 * (density - 1.5 * tail), 36 * (3.25 * tail - 1.5 * density)
    assert output.mean == pytest.approx(mean, abs=0.01)
    assert output.std == pytest.approx(math.sqrt(1 + square - mean**2), rel=0.03)
    exact = np.array([mean, math.sqrt(1 + square - mean**2)])
    errors = np.append(adapted.outputs.mean, adapted.outputs.std) - exact
    assert np.abs(errors).max() / exact[1] <= adapted.qoi_estimate <= 0.05


@pytest.mark.parallel([1, 2])
def test_solves_on_a_sparse_grid_find_a_late_category():
    laws = {"n": stats.randint(0, 5), "s": [stats.bernoulli(0.5)] * 3}
    system = ratio("1 + 3 * (n == 3) + sum(s)", "1", laws)
    run = slspg.solve(system, "pseudospectral", degree=7)
    n, *switches = np.meshgrid(range(5), *[range(2)] * 3)
    exact = 1 / (1 + 3 * (n == 3) + sum(switches))
    assert run.summary()["route"]["solves at points"] == "sparse grid"
    assert (run.outputs.mean[0], run.outputs.std[0]) == pytest.approx((exact.mean(), exact.std()))


def test_solves_at_samples_find_a_kink_in_the_matrix():
    system = ratio("1 + 3 * max(a[0] - 1.5, 0)", "1", {"a": [stats.norm()] * 4})
    run = slspg.solve(system, "pseudospectral", degree=2, samples=8192, check=0)
    exact = stats.norm.cdf(1.5) + stats.norm.expect(lambda a: 1 / (3 * a - 3.5), lb=1.5)
    assert run.outputs.mean[0] == pytest.approx(exact, abs=3e-3)
