"""A user's weighting M(ξ) = scale(ξ)·matrix(ξ) at samples."""

from collections.abc import Callable

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Expectations
from slspg.solvers.equations.weighting import (
    depends_on_variables,
    is_mean_inverse,
    matrix_terms,
    nest_cannot_take_it,
    scale_formula,
)
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.matrices import MatrixSampler
from slspg.solvers.settings import EXACT_RTOL, Weighting

# The values of a matrix that depends on ξ are kept, since the user's function is slow. They take
# about 400 MB on a rank, at ten entries in a row.
_MOST_KEPT_NUMBERS = 5e7


class SampledWeighting:
    """Applies M(ξ) at samples.

    `plain` gives the expectations of A, from whose mean the matrix may be made.
    """

    def __init__(
        self, model: AssembledSystem, weighting: Weighting, plain: Callable[[], Expectations]
    ) -> None:
        self._model, self.scale = model, scale_formula(model, weighting)
        self._inverted = plain() if is_mean_inverse(weighting) else None
        self.inverse_weight = self._inverted.mean() if self._inverted else None
        terms = matrix_terms(model, weighting, plain)
        self._sampler = MatrixSampler(model, terms) if terms else None
        self._varies = depends_on_variables(weighting)
        self._kept: dict[bytes, MatrixStack] = {}

    def _matrices(self, points: Array) -> MatrixStack:
        """Return the weighting's matrix at each sample, or a single one if it is constant."""
        assert self._sampler is not None
        points = points if self._varies else self._model.centre
        if (key := points.tobytes()) not in self._kept:
            numbers = len(self._kept) * len(points) * self._model.system.n_x
            if numbers * 10 > _MOST_KEPT_NUMBERS * self._model.comm.size:
                self._kept.popitem()
            self._kept[key] = self._sampler.at(points)[0]
        return self._kept[key]

    def apply(self, points: Array, block: Array, steps: str) -> Array:
        """Multiply column k by M(ξ_k) for each N in `steps`, and by M(ξ_k)ᵀ for each T."""
        block = block * self.scale(points) ** len(steps)
        if self._inverted is not None:
            return self._inverted.mean_solver(EXACT_RTOL).solve(block, steps=steps)
        for step in steps if self._sampler else "":
            block = self._matrices(points).each_times(block, transposed=step == "T")
        return np.asarray(block)

    def times_mean(self, mean: MatrixStack) -> MatrixStack:
        """Return the sparse matrix at the centre, if any, times A₀, to serve as the mean of MA."""
        if self._sampler is None:
            return mean
        return self._matrices(self._model.centre).each_product(mean)

    def times_matrices(self, points: Array, matrices: MatrixStack) -> MatrixStack:
        """Return the product M(ξ_k)·A(ξ_k) at each sample."""
        if self._inverted is not None:
            raise nest_cannot_take_it()
        if self._sampler is not None:
            matrices = self._matrices(points).each_product(matrices)
        return MatrixStack(matrices.pattern, matrices.values * self.scale(points))
