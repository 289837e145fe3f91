"""Correlated variables as functions of independent normal ones: a Gaussian copula.

The normal variables y_m = Φ⁻¹(P_m(ξ_m)) have the correlation matrix R = L·Lᵀ, by Cholesky.
So y = L·z for independent standard normal z, and z_m is the part of y_m that the variables before
it do not explain. The z are the standard coordinates of the correlated variables.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, apply, opaque, variable
from slspg.solvers.chaos.laws.base import Law
from slspg.solvers.errors import InputError

# Entries and eigenvalues of R are of order 1, so a defect below this is taken for round-off.
_MATRIX_TOLERANCE = 1e-10


def correlation_matrix(given: Any, names: Sequence[str], key: str) -> Array:
    """Return R for the variables `names`, after checking that `given` is a correlation matrix."""
    size = len(names)
    expected = f"expected {size} rows of {size} real numbers, a row for each variable"
    try:
        matrix = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(expected, key) from None
    if matrix.shape != (size, size):
        raise InputError(f"{expected}, got the shape {matrix.shape}", key)
    # A data frame, as `frame.corr()` gives one, may have the variables in another order.
    if hasattr(given, "columns") and set(labels := list(given.columns)) & set(names):
        if missing := [name for name in names if name not in labels]:
            raise InputError(f"has named columns, but none for {', '.join(missing)}", key)
        order = [labels.index(name) for name in names]
        matrix = matrix[np.ix_(order, order)]
    for wrong, cause in (
        (~np.isfinite(matrix), "must be finite"),
        (
            np.diag(np.abs(np.diag(matrix) - 1) > _MATRIX_TOLERANCE),
            "must have ones on its diagonal",
        ),
        (np.abs(matrix) > 1 + _MATRIX_TOLERANCE, "must have entries from -1 to 1"),
    ):
        for i, j in np.argwhere(wrong)[:1]:
            raise InputError(f"{cause}, but has {matrix[i, j]} for {names[i]}, {names[j]}", key)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _MATRIX_TOLERANCE)[:1]:
        entries = f"{matrix[i, j]} and {matrix[j, i]} for {names[i]}, {names[j]}"
        raise InputError(f"must be symmetric, but has both {entries}", key)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if (least := linalg.eigvalsh(matrix)[0]) < _MATRIX_TOLERANCE:
        advice = "No variables can have these correlations together"
        if least > -_MATRIX_TOLERANCE:
            advice = "One variable is a function of the others: write it as an expression in them"
        cause = f"must be positive definite, but has the eigenvalue {least:.2g}"
        raise InputError(f"{cause}. {advice}", key)
    return np.asarray(matrix)


class Copula:
    """A Gaussian copula, which maps independent coordinates to those of the marginal laws.

    Both kinds of coordinates have the shape (…, n_ξ). Uncorrelated variables are left as they are.

    Attributes:
        marginals: The law of each variable's own value.
        matrix: The correlation matrix R, of shape (n_ξ, n_ξ).
        members: The positions of the variables that are correlated with any other.
    """

    def __init__(self, marginals: Sequence[Law], matrix: Array) -> None:
        self.marginals, self.matrix = marginals, matrix
        self.members: list[int] = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1).tolist()
        self._factor = np.linalg.cholesky(matrix)

    @property
    def is_rough(self) -> bool:
        """Whether a member has kinks or jumps, which then run across the axes of the z."""
        return any(self.marginals[m].is_rough for m in self.members)

    def _marginal(self, index: int, points: Array) -> Array:
        """Return the marginal's standard coordinate t_m(y_m), with y_m = Σ_k L_mk·z_k."""
        law, used = self.marginals[index], np.flatnonzero(self._factor[index])
        y = np.asarray(points[..., used] @ self._factor[index, used])
        return law.from_normal(np.clip(y.ravel(), -law.normal_limit, law.normal_limit))[0].reshape(
            y.shape
        )

    def to_marginals(self, points: Array) -> Array:
        """Return the standard coordinates t of the marginals at the samples `points`."""
        t = np.array(points, dtype=float)
        for m in self.members:
            t[..., m] = self._marginal(m, points)
        return t

    def from_marginals(self, t: Array) -> Array:
        """Return z = L⁻¹y, which is not finite for a t at or beyond an end of its law's range."""
        points = np.array(t, dtype=float).reshape(-1, len(self.marginals))
        for m in self.members:
            earlier = np.flatnonzero(self._factor[m, :m])
            explained = points[:, earlier] @ self._factor[m, earlier]
            points[:, m] = (self.marginals[m].to_normal(points[:, m]) - explained) / self._factor[
                m, m
            ]
        return points.reshape(t.shape)

    @cached_property
    def formulas(self) -> list[Formula]:
        """Each value ξ_m as a formula, cached since an opaque leaf equals only itself."""
        return [self._formula(m) for m in range(len(self.marginals))]

    def _formula(self, index: int) -> Formula:
        law = self.marginals[index]
        if index not in self.members:
            return law.formula(variable(index))
        row = self._factor[index].tolist()
        y = apply("add", *(entry * variable(k) for k, entry in enumerate(row) if entry))
        if law.atoms:
            return opaque(lambda points: law.physical(self._marginal(index, points)), y.variables)
        closed = law.from_normal_formula(y)
        return law.formula(closed or opaque(partial(self._marginal, index), y.variables))
