"""The problem for Y in U = Q·Y, where a steady problem separates, so that its terms are known."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials.moments import Moments
from slspg.solvers.chaos.rules.adaptive import Rule, Window
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.equations.base import Expectations
from slspg.solvers.equations.kronecker import KroneckerExpectations
from slspg.solvers.linalg.dense import dense
from slspg.solvers.lowrank.subspace import SeparatedSubspace
from slspg.solvers.lowrank.triangle import residual_triangle
from slspg.solvers.methods.problem import Problem
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.model import Model
from slspg.solvers.model.projection import with_every_entry
from slspg.solvers.model.separation.separated import Matrices
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import ParameterizedSystem, Term
from slspg.solvers.runtime import parallel


def projected_outputs(whole: Problem, subspace: SeparatedSubspace) -> Array:
    """Return the products F_k·Q, on every rank."""
    products = []
    for matrix in whole.output_terms()[1]:
        # SciPy would copy all of Q, which is in Fortran's order.
        if sparse.issparse(matrix) and matrix.nnz < subspace.vectors.shape[0] / 2:
            used = np.unique(matrix.nonzero()[1])
            products.append(matrix[:, used] @ subspace.vectors[used])
        else:
            products.append(dense(matrix) @ subspace.vectors)
    return parallel.total(subspace.comm, np.array(products))


def projected_model(whole: Problem, subspace: SeparatedSubspace, matrices: Array) -> Model:
    """Return the model with these L × r × r `matrices`, and with the loads and outputs on Q."""
    expectations, own = subspace.expectations, subspace.own_rows(subspace.rank)
    terms = zip(expectations.matrices.factors, matrices, strict=True)
    loads = zip(expectations.load_factors, subspace.loads.T, strict=True)
    outputs = zip(whole.output_terms()[0], projected_outputs(whole, subspace), strict=True)
    system = ParameterizedSystem(
        subspace.comm,
        whole.system.variables,
        own.stop - own.start,
        matrix=[Term(theta, partial(with_every_entry, matrix[own])) for theta, matrix in terms],
        load=[Term(beta, load[own].copy) for beta, load in loads],
        outputs=[Term(phi, rows[:, own].copy) for phi, rows in outputs],
        advice_if_singular="Set solve.rank to 'full'",
    )
    return whole.model.derived(system, subspace.norms(), takes_options=False)


class ProjectedSeparator(Separator):
    """A separator for a projected model, which takes the variables' ranges from the `whole` one."""

    def __init__(self, model: Model, whole: Separator) -> None:
        super().__init__(model, whole.largest, whole.rtol)
        self.whole = whole

    def windows(self) -> list[Window]:
        return self.whole.windows()


class ProjectedExpectations(KroneckerExpectations):
    """Small matrices (L × m × r) and loads (m × J), with the factors and moments of the `whole`."""

    def __init__(
        self, model: Model, whole: KroneckerExpectations, matrices: Array, loads: Array
    ) -> None:
        stack = model.stack([with_every_entry(matrix) for matrix in matrices])
        terms = Matrices(model.variables, whole.matrices.factors, stack)
        super().__init__(
            model, terms, whole.load_factors, loads, whole.degrees, None, whole.is_weighted
        )
        self._whole = whole

    @classmethod
    def of(cls, separator: Separator, rules: SampleRules) -> Expectations:
        raise TypeError("projected expectations are made from those of the whole system")

    def rule(self, *, squared: bool) -> Rule:
        return self._whole.rule(squared=squared)

    def moments(self, *, squared: bool = False) -> Moments:
        return self._whole.moments(squared=squared)


@dataclass(eq=False)
class ProjectedProblem(Problem):
    """The `whole` problem on a `subspace`, for a separator of its `projected_model`.

    Its residuals are Wᵀ(b − A·Q·y), but those of least squares keep their true norm.
    """

    whole: Problem = field(kw_only=True)
    subspace: SeparatedSubspace = field(kw_only=True)

    @shared("expectations")
    def expectations(self) -> Expectations:
        system, whole = self.system, self.whole.expectations()
        assert isinstance(whole, KroneckerExpectations)
        matrices = np.array([self.model.at_centre(term).toarray() for term in system.matrix])
        loads = np.column_stack([self.model.at_centre(term) for term in system.load])
        return ProjectedExpectations(self.model, whole, matrices, loads)

    @shared("expectations")
    def least_squares(self, *, weighted: bool) -> Expectations:
        whole, subspace = self.whole.least_squares(weighted=weighted), self.subspace
        assert isinstance(whole, KroneckerExpectations)
        make = partial(residual_triangle, whole, subspace.vectors)
        matrices, loads = self.model.kept(whole.matrices.stack, "project", make)
        own = subspace.own_rows(len(loads))
        return ProjectedExpectations(self.model, whole, matrices[:, own], loads[own])

    def output_offsets(self) -> list[tuple[Formula, Array]]:
        return self.whole.output_offsets()
