"""The exchange of ghost rows against indexing into the whole block."""

import numpy as np
import pytest
from random_matrices import BOUNDS, COMM, OWN, SIZE, scattered, stack_of

from slspg.solvers.runtime.parallel import Halo


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("width", [0, 1, 5])
@pytest.mark.parametrize("empty_rank", [False, True])
def test_ghosts_are_fetched_and_added_back(width, empty_rank):
    bounds = BOUNDS.copy()
    if empty_rank and COMM.size > 1:
        bounds[1] = 0
    own = slice(*bounds[COMM.rank : COMM.rank + 2])
    halo = Halo(COMM, bounds, np.arange(COMM.rank, SIZE, 2))
    whole = scattered(SIZE, width, 0, 1)
    ghosts = halo.fetch(np.asfortranarray(whole[own]))
    assert np.array_equal(ghosts, whole[halo.ghosts])

    copies = np.bincount(np.concatenate(COMM.allgather(halo.ghosts)), minlength=SIZE)
    total = whole[own].copy()
    halo.add_back(ghosts, total)
    assert total == pytest.approx(((1 + copies[:, None]) * whole)[own])


@pytest.mark.parallel(2)
def test_a_block_that_does_not_fit_is_refused():
    halo = Halo(COMM, BOUNDS, np.arange(SIZE))
    with pytest.raises(ValueError, match="do not fit"):
        halo.fetch(np.ones((halo.n_own - 1, 2)))
    with pytest.raises(ValueError, match="do not fit"):
        halo.add_back(np.ones((halo.n_ghost, 2)), np.ones((halo.n_own, 2), order="F"))


@pytest.mark.parallel(2)
def test_a_product_may_be_abandoned_while_its_ghosts_travel():
    matrix = np.eye(SIZE) + np.eye(SIZE, k=1)
    stack, x = stack_of([matrix]), scattered(SIZE, 3, 99, 1)
    next(stack.products(x[OWN]))
    assert stack.times(x[OWN]) == pytest.approx((matrix @ x)[OWN])
