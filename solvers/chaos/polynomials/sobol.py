"""Sobol indices, from the coefficients c_α of an expansion in orthonormal modes.

An index is Σ c_α² / Var, over the modes α that it counts.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from slspg.solvers.arrays import Array

# A variance below this fraction of the squared mean is round-off: the standard deviation is then
# under 1e-13 of the mean.
_LEAST_VARIANCE = 1e-26


def variance(coefficients: Array) -> Array:
    """Return the variance Σ_{α≠0} c_α² of each row of coefficients."""
    return np.asarray(np.einsum("ij,ij->i", coefficients[:, 1:], coefficients[:, 1:]))


def involved(indices: Array, groups: Iterable[Sequence[int]] | None = None) -> Array:
    """Return whether each mode (row) depends on each variable, or on any of each group."""
    if groups is None:
        return np.asarray(indices > 0)
    return np.column_stack([indices[:, list(group)].any(axis=1) for group in groups])


def alone(indices: Array, groups: Iterable[Sequence[int]] | None = None) -> Array:
    """Return whether each mode depends on each variable, or group, and on nothing else."""
    if groups is None:
        return np.asarray((indices > 0) & (np.count_nonzero(indices, axis=1) == 1)[:, None])
    inside = np.column_stack([indices[:, list(group)].sum(axis=1) for group in groups])
    return np.asarray((inside > 0) & (inside == indices.sum(axis=1, keepdims=True)))


def of_variance(parts: Array, coefficients: Array, varies: Array | None) -> Array:
    """Divide each row of `parts` by that row's variance. A row that does not vary gets zeros."""
    whole = variance(coefficients)
    resolved = whole > _LEAST_VARIANCE * np.square(coefficients[:, 0])
    if varies is not None:
        resolved &= varies
    return np.asarray((parts.T / np.where(resolved, whole, np.inf)).T)


def pair_variances(coefficients: Array, flags: Array) -> Array:
    """Return Σ c_α² over the modes of exactly two inputs, of shape (rows, inputs, inputs).

    `flags` is the result of `involved`.
    """
    modes = np.flatnonzero(flags.sum(axis=1) == 2)
    first, second = np.nonzero(flags[modes])[1].reshape(-1, 2).T
    count = flags.shape[1]
    by_pair = np.zeros((count * count, len(coefficients)))
    np.add.at(by_pair, first * count + second, np.square(coefficients[:, modes]).T)
    parts = by_pair.T.reshape(-1, count, count)
    return np.asarray(parts + parts.swapaxes(1, 2))
