"""What a method can ask for: expectations, a coupled solver, or deterministic solves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from slspg.solvers.algebra import SOLVERS
from slspg.solvers.algebra.base import CoupledSolver
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.equations import EXPECTATIONS
from slspg.solvers.equations.base import Equations, Expectations
from slspg.solvers.equations.sampled import SampledExpectations
from slspg.solvers.linalg.row_space import RowSpace
from slspg.solvers.methods.resolution import Resolution
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.batch import Stage
from slspg.solvers.model.model import Model
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import ParameterizedSystem, fields_of
from slspg.solvers.points.evaluator import Evaluator
from slspg.solvers.points.quadrature import QuadratureReference
from slspg.solvers.points.reference import Reference
from slspg.solvers.points.regression import Fit, Regression
from slspg.solvers.points.sparse import SparseReference
from slspg.solvers.points.termwise import TermwiseSolver
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, digest_of_rows
from slspg.solvers.runtime.timing import Store
from slspg.solvers.settings import DEFAULT_RTOL, Plan, Settings, Weighting

# Of a sparse grid at a fixed degree. An integral with a larger error would get a warning.
_SPARSE_GRID_TOLERANCE = 1e-7
# Of the solves of an adaptive run, whose estimates need a few digits whatever the tolerance.
_LOOSEST_RTOL = 1e-6
_IDENTITY = Weighting()
_ROW_SPACE = "row space "
# Two row spaces that differ by less than this differ only by the round-off of their partitions.
_SAME_SPACE = 1e-12


@dataclass(eq=False)
class Problem:
    """The model of a `separator` at a `resolution`, to be solved by a `plan`.

    Each thing is made when it is first asked for, and kept in `store`, which the runs of a sweep
    share. With a `tolerance` for adaptation, solves and sparse grids need only be well within that.
    """

    separator: Separator
    settings: Settings
    resolution: Resolution
    plan: Plan
    tolerance: float | None = None
    store: Store = field(default_factory=dict)

    @property
    def model(self) -> Model:
        return self.separator.model

    @property
    def system(self) -> ParameterizedSystem:
        return self.model.system

    def _kept(self, name: str, category: str, make: Callable[[], Expectations]) -> Expectations:
        if EXPECTATIONS[name].uses_points:
            return make()  # They belong to this run's rules, and keep what they can themselves.
        return self.model.ledger.kept(self.store, (name, category), category, make)

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator.of(self.model, self.resolution.steps)

    @cached_property
    def fit(self) -> Fit:
        return Fit(self.resolution.rules, self.model.sampler.width)

    def fitted_prescribed(self, stage: Stage | None = None) -> Array:
        """Return the coefficients of the prescribed values, by least squares at samples."""
        return self.fit(lambda samples: self.model.at(samples, stage).prescribed)

    def expectations(self) -> Expectations:
        """Return those of A and b. In any other model, a central Jacobian stands for A."""
        name, rules = self.plan.expectations.name, self.resolution.rules
        if not self.system.is_linear_and_steady:
            return SampledExpectations(self.model, rules, state=self.evaluator.central())
        return self._kept(
            name, "expectations", partial(EXPECTATIONS[name].of, self.separator, rules)
        )

    def least_squares(self, *, weighted: bool) -> Expectations:
        """Return expectations whose residuals have their true norm, with or without M."""
        if not weighted:
            return self.expectations()
        name, weighting = (
            self.plan.weighted_expectations.name,
            self.settings.weighting or _IDENTITY,
        )
        arguments = self.separator, self.resolution.rules, weighting, self.expectations
        return self._kept(name, "assemble", partial(EXPECTATIONS[name].of_weighted, *arguments))

    @cached_property
    def fits_outputs(self) -> bool:
        """Whether the outputs and the prescribed values hold fields that are not separated.

        They are then fitted at samples, in the basis of the run. So are prescribed values that are
        too rough to expand, and everything in time.
        """
        if self.system.time:
            return True
        factors = (term.factor for term in self.system.prescribed)
        is_sampled = self.plan.expectations.name == "sampled"
        if is_sampled and not all(map(self.model.is_expandable, factors)):
            return True
        return (
            bool(fields_of(self.system.output_terms)) and self.plan.reference.name != "quadrature"
        )

    def output_terms(self) -> tuple[list[Formula], list[Any]]:
        """Return the φ_k and the F_k on the free nodes. With `fits_outputs`, fields are central."""
        terms = self.model.terms() if self.fits_outputs else self.separator.separated()
        return terms.outputs()[:2]

    def output_offsets(self) -> list[tuple[Formula, Array]]:
        """Return what the outputs hold besides the free nodes: factors, each with n_o numbers."""
        return self.separator.separated().outputs()[2]

    def solver(self, equations: Equations, rtol: float | None = None) -> CoupledSolver:
        """Return a new solver, which the caller destroys. By default it follows the settings."""
        rtol = rtol or self.settings.rtol
        if rtol is None and self.tolerance and equations.error_fraction is None:
            rtol = float(np.clip(self.tolerance / 1000, DEFAULT_RTOL, _LOOSEST_RTOL))
        return SOLVERS[self.plan.algebra.name](equations, self.plan, rtol)

    def adjoint(self) -> "Problem":
        """Return the problem with Aᵀ in the place of A, whose loads are for the caller to give."""
        if self._is_symmetric():
            return self
        separator, store = self._adjoint_separator()
        return Problem(separator, self.settings, self.resolution, self.plan, self.tolerance, store)

    @shared("assemble")
    def _adjoint_separator(self) -> tuple[Separator, Store]:
        return Separator(self.model.adjoint(), self.separator.largest, self.separator.rtol), {}

    def _termwise_solver(self, *, by_adjoints: bool) -> TermwiseSolver:
        functionals = self.row_space().vectors if by_adjoints else None
        return TermwiseSolver(self.model, self.separator.at, functionals)

    def reference(self, *, by_adjoints: bool = False) -> Reference:
        """Return the exact solution, or `by_adjoints` its coordinates in the row space of F."""
        if self.plan.reference.name == "quadrature":
            return self._quadrature_reference(by_adjoints=by_adjoints)
        if self.plan.reference.name == "sampled":
            return self._regression

        def on_sparse_grid() -> Reference:
            tolerance = self.tolerance / 5 if self.tolerance else _SPARSE_GRID_TOLERANCE
            return SparseReference(self._termwise_solver(by_adjoints=by_adjoints), tolerance)

        # A sparse grid does not depend on the degrees, so it outlives them.
        key = SparseReference, by_adjoints, self.tolerance
        return self.model.kept(key, "solve", on_sparse_grid)

    @cached_property
    def _regression(self) -> Reference:
        return Regression(self.model, self.fit, self.evaluator, self.model.checkpoint)

    @shared("solve")
    def _quadrature_reference(self, *, by_adjoints: bool) -> Reference:
        solver, separator = self._termwise_solver(by_adjoints=by_adjoints), self.separator
        return QuadratureReference(solver, separator.largest.degrees, separator.windows())

    @shared("solve")
    def row_space(self) -> RowSpace:
        """Return the row space of the terms of F(ξ), in an earlier job's coordinates if any."""
        comm, checkpoint = self.model.comm, self.model.checkpoint
        space = RowSpace.of(comm, self.output_terms()[1])
        # The partition turns the vectors, and saved solves are of use only with their own.
        for name in checkpoint.listed(_ROW_SPACE):
            vectors = (checkpoint.get(name) or {})[ROWS]
            turn = space.coordinates(vectors)
            outside = parallel.total(comm, np.square(vectors - space.vectors @ turn).sum())
            if turn.shape[0] == turn.shape[1] and outside < _SAME_SPACE**2:
                return RowSpace(comm, vectors, space.output_rows @ turn)
        if space.vectors.shape[1]:
            name = _ROW_SPACE + digest_of_rows(comm, space.vectors)
            checkpoint.put(name, {ROWS: space.vectors}, lasting=True, is_progress=False)
        return space

    @shared("expectations")
    def _is_symmetric(self) -> bool:
        constant = index_set(self.system.variables, 0)
        return self.expectations().galerkin_equations(constant).is_symmetric

    def is_definite(self) -> bool:
        """Whether A has an energy norm."""
        is_symmetric = self.system.is_linear_and_steady and self._is_symmetric()
        return is_symmetric and self.expectations().mean_solver(None).is_definite

    def energy(self, coefficients: Array, basis: Basis) -> float:
        """Return E[ũᵀAũ], or NaN unless the problem is linear and steady."""
        if not self.system.is_linear_and_steady:
            return np.nan
        equations = self.expectations().galerkin_equations(basis)
        y = equations.to_unknown(coefficients)
        image = np.empty_like(y)
        equations.apply(y, image)
        return float(self.column_products(y, image).sum())

    def column_products(self, left: Array, right: Array) -> Array:
        """Return the inner product of each pair of columns, over all the ranks' rows."""
        return parallel.total(self.model.comm, np.einsum("ik,ik->k", left, right))
