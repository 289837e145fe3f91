"""What a method can ask for: expectations, a coupled solver, or the solution at points."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from slspg.solvers.algebra import SOLVERS
from slspg.solvers.algebra.base import CoupledSolver, Monitor
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.equations import EXPECTATIONS
from slspg.solvers.equations.base import Equations, Expectations
from slspg.solvers.linalg.row_space import RowSpace
from slspg.solvers.methods.solution import Solution
from slspg.solvers.model.adjoint import transposed
from slspg.solvers.model.assembled import Model, shared
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem
from slspg.solvers.points.quadrature import QuadratureReference
from slspg.solvers.points.reference import Reference
from slspg.solvers.points.regression import SampledReference
from slspg.solvers.points.sparse import SparseReference
from slspg.solvers.points.termwise import TermwiseSolver
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, digest_of_rows
from slspg.solvers.runtime.timing import Store
from slspg.solvers.settings import DEFAULT_RTOL, Plan, Settings, Weighting

_SPARSE_GRID_TOLERANCE = 1e-7
# Of the solves of an adaptive run.
_LOOSEST_RTOL = 1e-6
_IDENTITY = Weighting()
_ROW_SPACE = "row space "
_SAME_SPACE = 1e-12


@dataclass(eq=False)
class Problem:
    """A system on a `plan`, for any basis within the largest one of its `separator`.

    Each thing is made when it is first asked for, and kept in `store`, which the runs of a sweep
    share. With a `tolerance` for adaptation, solves and sparse grids need only be well within that.
    """

    separator: Separator
    settings: Settings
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

    def expectations(self) -> Expectations:
        """Those of A and b."""
        name = self.plan.expectations.name
        make = partial(EXPECTATIONS[name].of, self.separator, self.plan.points)
        return self._kept(name, "expectations", make)

    def least_squares(self, *, weighted: bool) -> Expectations:
        """Those whose residuals have their true norm: of A and b, or with the settings' M."""
        if not weighted:
            return self.expectations()
        name, weighting = (
            self.plan.weighted_expectations.name,
            self.settings.weighting or _IDENTITY,
        )
        arguments = self.separator, self.plan.points, weighting, self.expectations
        return self._kept(name, "assemble", partial(EXPECTATIONS[name].of_weighted, *arguments))

    @cached_property
    def fits_outputs(self) -> bool:
        """Whether the outputs and the prescribed values hold fields that are not separated.

        They are then fitted at points, in the basis of the run. So are prescribed values that are
        too rough to expand.
        """
        factors = (term.factor for term in self.system.prescribed)
        is_sampled = self.plan.expectations.name == "sampled"
        if is_sampled and not all(map(self.model.is_expandable, factors)):
            return True
        terms = (*self.system.prescribed, *self.system.outputs, *self.system.offsets)
        has_fields = any(isinstance(term, FieldTerm) for term in terms)
        return has_fields and self.plan.reference.name != "quadrature"

    def output_terms(self) -> tuple[list[Formula], list[Any]]:
        """The φ_k, and the F_k on the free nodes. With `fits_outputs`, fields are at the centre."""
        separator = self.separator
        return (separator.frozen() if self.fits_outputs else separator.separated()).outputs()[:2]

    def output_offsets(self) -> list[tuple[Formula, Array]]:
        """What the outputs hold besides the free nodes: factors, each with n_o numbers."""
        return self.separator.separated().outputs()[2]

    def solver(self, equations: Equations, rtol: float | None = None) -> CoupledSolver:
        """A new one, which the caller destroys. By default it follows the settings."""
        rtol = rtol or self.settings.rtol
        if rtol is None and self.tolerance and equations.error_fraction is None:
            rtol = float(np.clip(self.tolerance / 1000, DEFAULT_RTOL, _LOOSEST_RTOL))
        return SOLVERS[self.plan.algebra.name](equations, self.plan, rtol)

    def solve(self, equations: Equations, start: Array | None, monitor: Monitor | None) -> Solution:
        start = self._first_guess(equations, monitor) if start is None else start
        with self.solver(equations) as solver:
            coefficients, iterations = solver.solve(start=start, monitor=monitor)
            return Solution(coefficients, iterations, solver=solver.description)

    def _first_guess(self, equations: Equations, monitor: Monitor | None) -> Array | None:
        """A user's PC is made for the equations that they asked for, so it gets no others."""
        if not self.plan.may_reduce or (coarser := equations.coarser()) is None:
            return None

        def watch(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
            if monitor:
                monitor(iteration, norm, lambda: equations.basis.adopt(iterate(), coarser.basis))

        with self.solver(coarser) as solver:
            guess = solver.guess(monitor=watch)
        return None if guess is None else equations.basis.adopt(guess, coarser.basis)

    def adjoint(self) -> "Problem":
        """The problem with Aᵀ in the place of A, whose loads are for the caller to give."""
        if self._is_symmetric():
            return self
        separator, store = self._adjoint_separator()
        return Problem(separator, self.settings, self.plan, self.tolerance, store)

    @shared("assemble")
    def _adjoint_separator(self) -> tuple[Separator, Store]:
        model = self.model.kept(transposed, "assemble", partial(transposed, self.model))
        return Separator(model, self.separator.largest, self.separator.rtol), {}

    def point_solver(self, *, by_adjoints: bool = False) -> TermwiseSolver:
        """Gives u at any points, or with `by_adjoints` its coordinates in the row space of F."""
        functionals = self.row_space().vectors if by_adjoints else None
        return TermwiseSolver(self.model, self.separator.at, functionals)

    def reference(self, *, by_adjoints: bool = False) -> Reference:
        """The expectations of what the `point_solver` gives."""
        if self.plan.reference.name == "quadrature":
            return self._quadrature_reference(by_adjoints=by_adjoints)
        if self.plan.reference.name == "sampled":
            return self.sampled_reference

        def on_sparse_grid() -> Reference:
            tolerance = self.tolerance / 5 if self.tolerance else _SPARSE_GRID_TOLERANCE
            solver = self.point_solver(by_adjoints=by_adjoints)
            return SparseReference(solver, self.model.conditions, tolerance)

        # A sparse grid does not depend on the degrees, so it outlives them.
        key = SparseReference, by_adjoints, self.tolerance
        return self.model.kept(key, "solve", on_sparse_grid)

    @cached_property
    def sampled_reference(self) -> SampledReference:
        return SampledReference(self.model, self.plan.points)

    @shared("solve")
    def _quadrature_reference(self, *, by_adjoints: bool) -> Reference:
        solver, degrees = self.point_solver(by_adjoints=by_adjoints), self.separator.largest.degrees
        return QuadratureReference(solver, self.model.conditions, degrees, self.separator.windows())

    @shared("solve")
    def row_space(self) -> RowSpace:
        """That of the terms of F(ξ), in the coordinates of an earlier job if there was one."""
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
        return self._is_symmetric() and self.expectations().mean_solver(None).is_definite

    def energy(self, coefficients: Array, basis: Basis) -> float:
        """E[ũᵀAũ]."""
        equations = self.expectations().galerkin_equations(basis)
        y = equations.to_unknown(coefficients)
        image = np.empty_like(y)
        equations.apply(y, image)
        return float(self.column_products(y, image).sum())

    def column_products(self, left: Array, right: Array) -> Array:
        """The inner product of each pair of columns, over all the ranks' rows."""
        return parallel.total(self.model.comm, np.einsum("ik,ik->k", left, right))
