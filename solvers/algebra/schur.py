"""Eliminates most of the modes of an affine problem exactly.

With laws that are symmetric, even total degrees couple only to odd ones, and each to itself by A₀.
The Schur complement on the smaller of the two sets takes half the iterations, on short vectors.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations, RightHandSide
from slspg.solvers.equations.kronecker import GalerkinEquations
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.kronecker_sum import KroneckerSum


def _part(operator: KroneckerSum, rows: Array, columns: Array) -> sparse.csr_array:
    """Return these rows and columns of each coupling G_l, one below another."""
    stacked = (operator.n_in * np.arange(len(operator.stack))[:, None] + rows).ravel()
    return sparse.csr_array(operator.coupling)[stacked][:, columns]


def _largest_by_term(coupling: sparse.csr_array, n_terms: int) -> Array:
    return np.asarray(coupling.max(axis=1).toarray().reshape(n_terms, -1).max(axis=1))


class ReducedEquations(Equations):
    """The Schur complement on the kept modes k, once the modes e have been eliminated:

    (T_kk − T_ke·T_ee⁻¹·T_ek)·Y = b_k − T_ke·T_ee⁻¹·b_e.
    """

    is_least_squares = False
    is_symmetric = True

    def __init__(self, whole: GalerkinEquations, kept: Array, eliminated: Array) -> None:
        self.expectations, self.basis, self._whole = whole.expectations, whole.basis, whole
        self._kept, self._eliminated = kept, eliminated
        stack, across = whole.operator.stack, _part(whole.operator, kept, eliminated)
        # T_ek and −T_ek. T_kk and T_ee are I ⊗ A₀.
        self._across, self._minus_across = KroneckerSum(stack, across), KroneckerSum(stack, -across)
        identity = sparse.eye_array(len(kept), format="csr")
        self._within = KroneckerSum(self.expectations.mean(), identity)
        self._solver = self.expectations.mean_solver(None)
        shape = self.expectations.model.system.n_local, len(eliminated)
        self._inner = kernels.aligned(shape[0] * shape[1]).reshape(shape)
        # The right-hand side and the Y whose U_e is in `_inner`, if it has one.
        self._held: tuple[Array, Array] | None = None

    @property
    def width(self) -> int:
        return len(self._kept)

    def _eliminate(self, inner: Array, out: Array) -> None:
        """Add T_ke·T_ee⁻¹·inner to `out`, overwriting `inner`."""
        self._solver.solve(inner, inner)
        self._across.adjoint([(slice(0, len(inner)), inner)], out, add=True)

    def apply(self, y: Array, out: Array) -> None:
        self._held = None
        self._within.apply(y, out)
        self._eliminate(self._minus_across.apply(y, self._inner), out)

    def load(self) -> Array:
        return self.right_hand_side().values

    def right_hand_side(self, load: Array | None = None) -> RightHandSide:
        # The system's own T₂ has a low rank, and often few modes, so it is never formed whole.
        vectors, modes = self._whole.expectations.loads, self._whole.load_modes

        def columns(some: Array) -> Array:
            if load is None:
                return np.asarray(np.dot(vectors, modes[:, some]))
            return np.take(load, some, axis=1)

        is_loaded = np.asarray(modes.any(axis=0) | (load is not None))
        loaded = np.flatnonzero(is_loaded[self._eliminated])
        values = columns(self._kept)
        if len(loaded):
            self._eliminate(-columns(self._eliminated), values)

        def eliminated(y: Array) -> Array:
            """Return U_e = T_ee⁻¹·(b_e − T_ek·Y), cached for the defect and the U of one Y."""
            if (
                self._held is None
                or self._held[0] is not values
                or not np.array_equal(self._held[1], y)
            ):
                inner = self._minus_across.apply(y, self._inner)
                some = slice(None) if len(loaded) == inner.shape[1] else loaded
                inner[:, some] += columns(self._eliminated[loaded])
                self._solver.solve(inner, inner)
                self._held = values, y.copy()
            return self._inner

        def defect(y: Array) -> Array:
            """Return b_k − T_kk·Y − T_ke·U_e."""
            found = columns(self._kept) - self._within.apply(y)
            return self._minus_across.adjoint([(slice(0, len(y)), eliminated(y))], found, add=True)

        return RightHandSide(values, defect, lambda y: self._interleaved(y, eliminated(y)))

    def to_unknown(self, coefficients: Array) -> Array:
        return np.take(coefficients, self._kept, axis=1)

    def _interleaved(self, kept: Array, eliminated: Array) -> Array:
        """Merge the kept and the eliminated columns in the order of the basis."""
        order = np.argsort(np.concatenate([self._kept, self._eliminated]))
        whole = np.empty((len(kept), len(order)))
        for rows in self._across.row_blocks():
            both = np.hstack([kept[rows], eliminated[rows]])
            np.take(both, order, axis=1, out=whole[rows], mode="clip")
        return whole

    def scale_moments(self) -> Array | None:
        if (sizes := self._whole.scale_moments()) is None:
            return None
        across = sizes[np.ix_(self._kept, self._eliminated)]
        return np.asarray(sizes[np.ix_(self._kept, self._kept)] - across @ across.T)


def reduced(equations: Equations) -> Equations:
    """Return the Schur complement if the equations allow it, and otherwise the equations."""
    if (
        not isinstance(equations, GalerkinEquations)
        or not sparse.issparse(equations.operator.coupling)
        or not equations.is_symmetric
    ):
        return equations
    odd = equations.basis.indices.sum(axis=1) % 2 == 1
    sets = sorted((np.flatnonzero(~odd), np.flatnonzero(odd)), key=len)
    means = equations.expectations.mean_weights()
    # Each factor has units of its own, so its coupling is judged by its own size.
    sizes = _largest_by_term(abs(equations.operator.coupling), len(means))
    for modes in sets if len(sets[0]) else ():
        expected = sparse.kron(means[:, None], sparse.eye_array(len(modes)))
        difference = abs(_part(equations.operator, modes, modes) - expected)
        if (_largest_by_term(difference, len(means)) > 1e-13 * sizes).any():
            return equations
    solver = equations.expectations.mean_solver(None)
    exact = len(sets[0]) and solver.is_direct and solver.is_definite
    return ReducedEquations(equations, *sets) if exact else equations
