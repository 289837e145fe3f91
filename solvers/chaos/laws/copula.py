"""Correlated variables as functions of independent normal ones: a Gaussian copula.

The normal scores y_m = Φ⁻¹(P_m(ξ_m)) have the correlation matrix R = L·Lᵀ, with L lower triangular.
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

_ROUND_OFF = 1e-10


def correlation_matrix(given: Any, names: Sequence[str], key: str) -> Array:
    """R for the variables `names`, after checking that it is a correlation matrix."""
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
        (np.diag(np.abs(np.diag(matrix) - 1) > _ROUND_OFF), "must have ones on its diagonal"),
        (np.abs(matrix) > 1 + _ROUND_OFF, "must have entries from -1 to 1"),
    ):
        for i, j in np.argwhere(wrong)[:1]:
            raise InputError(f"{cause}, but has {matrix[i, j]} for {names[i]}, {names[j]}", key)
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > _ROUND_OFF)[:1]:
        entries = f"{matrix[i, j]} and {matrix[j, i]} for {names[i]}, {names[j]}"
        raise InputError(f"must be symmetric, but has both {entries}", key)
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if (least := linalg.eigvalsh(matrix)[0]) < _ROUND_OFF:
        advice = "No variables can have these correlations together"
        if least > -_ROUND_OFF:
            advice = "One variable is a function of the others: write it as an expression in them"
        cause = f"must be positive definite, but has the eigenvalue {least:.2g}"
        raise InputError(f"{cause}. {advice}", key)
    return np.asarray(matrix)


class Copula:
    """`matrix` is R, of shape (n_ξ, n_ξ). `members` are the variables that it correlates at all.

    Its maps are between points and the coordinates t of the `marginals`, both of shape (…, n_ξ).
    They leave the other variables as they are.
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
        """t_m(y_m), with y_m = Σ_k L_mk·z_k."""
        law, used = self.marginals[index], np.flatnonzero(self._factor[index])
        y = np.asarray(points[..., used] @ self._factor[index, used])
        return law.from_normal(np.clip(y.ravel(), -law.normal_limit, law.normal_limit))[0].reshape(
            y.shape
        )

    def to_marginals(self, points: Array) -> Array:
        t = np.array(points, dtype=float)
        for m in self.members:
            t[..., m] = self._marginal(m, points)
        return t

    def from_marginals(self, t: Array) -> Array:
        """z = L⁻¹y. It is not finite for a value at an end of its law's range, or beyond."""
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
        """Each value ξ_m as a formula. They are kept, since an opaque leaf equals only itself."""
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
