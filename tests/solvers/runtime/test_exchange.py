"""Look-ups and sorts across the ranks, against NumPy on the whole arrays."""

import numpy as np
import pytest
from mpi4py import MPI

from slspg.forms.mesh.geometry import sorted_numbers
from slspg.solvers.linalg.scattered import random_columns
from slspg.solvers.runtime.exchange import fetch, inverse, levels

COMM = MPI.COMM_WORLD


def share(whole):
    """Uneven, and empty on the second of three ranks."""
    cuts = [0, len(whole)] if COMM.size == 1 else [0, len(whole) // 3, len(whole) // 3, len(whole)]
    return whole[cuts[COMM.rank] : cuts[COMM.rank + 1]]


def joined(own, axis=0):
    return np.concatenate(COMM.allgather(own), axis)


@pytest.mark.parallel([1, 3])
def test_rows_are_fetched_from_any_rank():
    whole = np.random.default_rng(0).random((50, 3))
    wanted = np.random.default_rng(COMM.rank).integers(50, size=70 * (COMM.rank < 2))
    assert np.array_equal(fetch(COMM, share(whole), wanted), whole[wanted])


@pytest.mark.parallel([1, 3])
def test_a_permutation_is_inverted():
    permutation = np.random.default_rng(0).permutation(41)
    assert np.array_equal(joined(inverse(COMM, share(permutation))), np.argsort(permutation))


@pytest.mark.parametrize("count", [0, 1, 3000])
@pytest.mark.parallel([1, 3])
def test_values_within_the_gap_share_a_level_across_ranks(count):
    generator = np.random.default_rng(0)
    exact = generator.integers(20, size=count)
    found, n_levels = levels(COMM, share(exact + 1e-12 * generator.random(count)), gap=1e-9)
    distinct, expected = np.unique(exact, return_inverse=True)
    assert n_levels == len(distinct)
    assert np.array_equal(joined(found), expected)


@pytest.mark.parallel([1, 3])
def test_nodes_are_sorted_by_place_then_field_then_component():
    generator = np.random.default_rng(0)
    exact = generator.integers(3, size=(400, 5))
    noisy = 1e6 + exact * (1 + 1e-11 * generator.random(exact.shape))
    x, y, field, near_x, near_y = exact.T
    expected = np.argsort(np.lexsort([near_y, near_x, field, x, y]))
    assert np.array_equal(joined(sorted_numbers(share(noisy), COMM)), expected)


@pytest.mark.parallel([1, 3])
def test_random_outputs_do_not_depend_on_the_ranks():
    expected = np.random.default_rng(7).random((4, 11))
    assert np.array_equal(joined(random_columns(COMM, 7, 4, 11), axis=1), expected)
