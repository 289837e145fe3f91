"""Equilibration, which takes the units out of a matrix, and the test of symmetry that needs it."""

from dataclasses import dataclass

import numpy as np

from slspg.solvers import parallel
from slspg.solvers.chaos.common import Array
from slspg.solvers.pattern import Pattern

_MOST_SWEEPS = 40
# Rows and columns whose sums lie within this factor of 1 are balanced.
_BALANCED = 4.0
_ASYMMETRY = 1e-12
_ENTRIES_AT_A_TIME = 4e6


@dataclass(frozen=True)
class Scaling:
    """diag(rows)·A·diag(columns) has no units. Each has a row for each of this rank's rows."""

    rows: Array
    columns: Array


def _inverse_root(sizes: Array) -> Array:
    return np.asarray(1 / np.sqrt(np.where(sizes > 0, sizes, 1.0)))


def equilibrate(pattern: Pattern, values: Array) -> Scaling:
    """Scales that give the rows and columns of |A| sums near 1, for each column of `values`.

    This is Ruiz's iteration in the 1-norm, which keeps a symmetric matrix symmetric. It starts
    from the diagonal, where a definite matrix is already balanced. A row with no diagonal entry,
    such as a constraint, starts from its diagonal in the Schur complement.
    """
    sizes = np.abs(values)
    diagonal = pattern.diagonal(sizes)
    if not parallel.everywhere(pattern.comm, diagonal.all()):
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        diagonal = np.where(diagonal > 0, diagonal, pattern.times(np.square(sizes), inverse))
    rows = columns = _inverse_root(diagonal)
    for _ in range(_MOST_SWEEPS):
        row_sums = rows * pattern.times(sizes, columns)
        column_sums = columns * pattern.times(sizes, rows, transposed=True)
        steps = _inverse_root(row_sums), _inverse_root(column_sums)
        rows, columns = rows * steps[0], columns * steps[1]
        if parallel.everywhere(pattern.comm, (np.abs(np.log(steps)) < np.log(_BALANCED) / 2).all()):
            break
    # Powers of two round nothing.
    return Scaling(*(np.exp2(np.round(np.log2(scales))) for scales in (rows, columns)))


def is_symmetric(pattern: Pattern, values: Array, columns: Array) -> bool:
    """Whether each A_l·x is A_lᵀ·x to the round-off of each row, for a random x.

    `values` has a column for each A_l, and `columns` are the unknowns' scales.
    """
    x = columns * np.random.default_rng(pattern.comm.rank).uniform(1, 2, columns.shape)
    width = max(1, int(_ENTRIES_AT_A_TIME / parallel.longest(pattern.comm, len(values))))
    for first in range(0, values.shape[1], width):
        terms = values[:, first : first + width]
        difference = pattern.times(terms, x) - pattern.times(terms, x, transposed=True)
        allowed = _ASYMMETRY * pattern.times(np.abs(terms), x)
        if not parallel.everywhere(pattern.comm, (np.abs(difference) <= allowed).all()):
            return False
    return True
