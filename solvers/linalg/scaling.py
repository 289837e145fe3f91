"""Equilibration, which takes the units out of a matrix, and the test of symmetry that needs it."""

from dataclasses import dataclass

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.runtime import parallel

# A sweep roughly halves the logarithm of the imbalance, so this limit is only for matrices that
# cannot be balanced.
_MOST_SWEEPS = 80
# Rows and columns whose sums lie within this factor of 1 are balanced. The scales are rounded to
# powers of two, so a closer balance would be lost.
_BALANCED_WITHIN = 4.0
# A row sum this far above its diagonal entry is that of a penalty, as on a pressure. The start then
# leaves the other field's diagonal far too small, and only a closer balance brings it back.
_PENALTY_RATIO, _BALANCED_WITH_A_PENALTY = 100.0, 1.3
# A·x and Aᵀ·x may differ by this fraction of |A|·x, which allows for the round-off of assembly.
_SYMMETRY_RTOL = 1e-12
# An equilibrated entry below this can hide in the round-off of its row.
_WEAK_ENTRY = 1e-10
# The test of symmetry copies the matrices that it tests, 120 MB at a time.
_ENTRIES_AT_A_TIME = 1.5e7


@dataclass(frozen=True)
class Scaling:
    """Scales for which diag(rows)·A·diag(columns) has no units.

    Both arrays have a row for each of this rank's rows, and a column for each matrix.
    """

    rows: Array
    columns: Array

    def of_entries(self, pattern: Pattern) -> Array:
        """Return the scale of each of a single matrix's entries."""
        columns = np.append(self.columns, pattern.halo.fetch(self.columns))
        return np.asarray(self.rows[pattern.rows, 0] * columns[pattern.halo.columns])


def _inverse_root(sizes: Array) -> Array:
    return np.asarray(1 / np.sqrt(np.where(sizes > 0, sizes, 1.0)))


def _nearest_power_of_two(scales: Array) -> Array:
    """Round the scales to powers of two, so that scaling causes no round-off."""
    return np.asarray(np.exp2(np.round(np.log2(scales))))


def equilibrate(pattern: Pattern, values: Array) -> Scaling:
    """Return scales that bring the row and column sums of |A| near 1, for each matrix.

    This is Ruiz's iteration in the 1-norm: each sweep divides every row and every column by the
    square root of its sum, which keeps a symmetric matrix symmetric. It starts from the diagonal,
    where a definite matrix is already balanced. A row i with no diagonal entry, such as a
    constraint, starts from Σ_j A_ij² / |A_jj|, the size of its diagonal in the Schur complement.
    """
    sizes = np.abs(values)
    diagonal = pattern.diagonal(sizes)
    if not parallel.everywhere(pattern.comm, diagonal.all()):
        inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
        in_complement = pattern.times(np.square(sizes), inverse)
        diagonal = np.where(diagonal > 0, diagonal, in_complement)
    rows = columns = _inverse_root(diagonal)
    within = _BALANCED_WITHIN
    for sweep in range(_MOST_SWEEPS):
        row_sums = rows * pattern.times(sizes, columns)
        column_sums = columns * pattern.times(sizes, rows, transposed=True)
        if not sweep and parallel.largest(pattern.comm, row_sums.max(initial=0.0)) > _PENALTY_RATIO:
            within = _BALANCED_WITH_A_PENALTY
        row_steps, column_steps = _inverse_root(row_sums), _inverse_root(column_sums)
        rows, columns = rows * row_steps, columns * column_steps
        balanced = np.abs(np.log([row_steps, column_steps])) < np.log(within) / 2
        if parallel.everywhere(pattern.comm, balanced.all()):
            break
    return Scaling(_nearest_power_of_two(rows), _nearest_power_of_two(columns))


def _between_components(pattern: Pattern, sizes: Array, scaling: Scaling) -> Array:
    """Return the entries that join unknowns between which there is no chain of larger entries.

    Nothing in A ties the units of such components together, as when one field drives another.
    """
    scaled = sizes * scaling.of_entries(pattern)
    weak = (scaled > 0) & (scaled < _WEAK_ENTRY)
    if parallel.everywhere(pattern.comm, not weak.any()):
        return np.flatnonzero(weak)
    labels = pattern.components(scaled >= _WEAK_ENTRY)
    return np.flatnonzero(weak & (labels[pattern.rows] != labels[pattern.halo.columns]))


def _agree(pattern: Pattern, values: Array, x: Array) -> bool:
    """Return whether A_l·x = A_lᵀ·x to each row's round-off, for each column A_l of `values`."""
    difference = pattern.times(values, x) - pattern.times(values, x, transposed=True)
    allowed = _SYMMETRY_RTOL * pattern.times(np.abs(values), x)
    return parallel.everywhere(pattern.comm, (np.abs(difference) <= allowed).all())


def is_symmetric(pattern: Pattern, values: Array, sizes: Array) -> bool:
    """Test the matrix in each column of `values` for symmetry, by products with a random x.

    `sizes` are the entries of Σ_l |A_l|.
    """
    scaling = equilibrate(pattern, sizes[:, None])
    generator = np.random.default_rng(pattern.comm.rank)
    x = scaling.columns * generator.uniform(1, 2, scaling.columns.shape)
    joints = _between_components(pattern, sizes, scaling)
    has_joints = not parallel.everywhere(pattern.comm, len(joints) == 0)
    width = max(1, int(_ENTRIES_AT_A_TIME / parallel.longest(pattern.comm, len(values))))
    for first in range(0, values.shape[1], width):
        terms = np.ascontiguousarray(values[:, first : first + width])
        if not _agree(pattern, terms, x):
            return False
        if has_joints:
            # However small these entries are, they may multiply unknowns that are as much larger.
            alone = np.zeros_like(terms)
            alone[joints] = terms[joints]
            if not _agree(pattern, alone, x):
                return False
    return True
