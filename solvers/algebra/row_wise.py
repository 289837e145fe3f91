"""A preconditioner for least squares in which each row of A has a scale of its own.

To leading order, a coefficient κ(x, ξ) multiplies each row of A₀ by its own value there:
A(ξ) ≈ diag(s_i(ξ))·A₀. Then T₁ ≈ (I ⊗ A₀ᵀ)·S·(I ⊗ A₀), where S acts on the modes of row i as
S_i = E[s_i²·ψψᵀ]. Rows that vary alike share one S_i, so this costs no more than `Kronecker`.
"""

import warnings

import numpy as np
from scipy import sparse

from slspg.solvers.algebra.preconditioners import Kronecker
from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations
from slspg.solvers.linalg.dense import spd_inverse

# Each cluster needs its own moments S_i. Those that are sums over samples cost far more than exact
# ones, so they get fewer clusters.
_MOST_CLUSTERS = 48
_MOST_SAMPLED_CLUSTERS = 16
# The set-up may cost about this many products. That of one cluster costs about as much as a product
# on as many rows as there are modes.
_PRODUCTS_FOR_THE_SET_UP = 8
# The inverses of all the clusters' S_i take at most 160 MB.
_MOST_STORED_NUMBERS = 2e7
# k-means runs on a subset with some 40 rows for each cluster, so its cost does not grow with n_x.
_ROWS_TO_LEARN_FROM = 2000
# A cluster's rows are gathered in runs, so that the copy stays small.
_ROWS_AT_A_TIME = 512


def clusters(features: Array, most: int) -> Array:
    """Label the rows from 0 up, so that rows with similar features share a label (k-means)."""
    from scipy.cluster import vq

    if not len(features):
        return np.zeros(0, dtype=int)
    some = np.random.default_rng(0).permutation(len(features))[:_ROWS_TO_LEARN_FROM]
    centres = np.unique(np.round(features[some], 2), axis=0)
    if len(centres) > most:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One of the clusters is empty")
            centres, _ = vq.kmeans2(features[some], most, 5, minit="++", seed=0)
    return np.asarray(np.unique(vq.vq(features, centres)[0], return_inverse=True)[1])


class RowWise(Kronecker):
    """The preconditioner (I ⊗ A₀ᵀ)·S·(I ⊗ A₀), with one S_i for each cluster of rows.

    It falls back to `Kronecker` for equations that have no `row_features`, or no solves with A₀.
    """

    def __init__(self, equations: Equations) -> None:
        self._parts: list[tuple[Array, Array]] | None = None
        super().__init__(equations)

    def coupling(self) -> Array | None:
        equations, width = self.equations, self.equations.width
        applies = self._steps == "TN" and equations.inverse_weight is None
        # With fewer rows than modes, the clusters would cost more to set up than they save.
        applies &= self._model.system.n_x >= width
        if not applies or (features := equations.row_features()) is None:
            return super().coupling()
        n_rows = len(features)
        most = min(_PRODUCTS_FOR_THE_SET_UP * n_rows / width, _MOST_STORED_NUMBERS / width**2)
        limit = _MOST_SAMPLED_CLUSTERS if equations.expectations.uses_points else _MOST_CLUSTERS
        labels = clusters(features, int(np.clip(most, 1, limit)))
        counts = np.bincount(labels)
        where, shape = (labels, np.arange(n_rows)), (len(counts), n_rows)
        averaging = sparse.csr_array((1 / counts[labels], where), shape)
        self._parts = []
        for label, moments in enumerate(equations.row_scale_moments(averaging)):
            rows, inverse = np.flatnonzero(labels == label), spd_inverse(moments)
            runs = np.array_split(rows, -(-len(rows) // _ROWS_AT_A_TIME))
            self._parts += [(run, inverse) for run in runs]
        return None

    def apply(self, r: Array, out: Array) -> None:
        if self._parts is None:
            super().apply(r, out)
            return
        self.solver.solve(r, out, "T")
        for rows, inverse in self._parts:
            out[rows] = out[rows] @ inverse
        self.solver.solve(out, out, "N")
