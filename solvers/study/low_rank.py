"""A run whose unknowns are the small Y in U = Q·Y, and what it takes to find Q."""

import gc
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.equations.kronecker import (
    KroneckerEquations,
    KroneckerExpectations,
    LeastSquaresEquations,
)
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.estimates.variation import output_noise
from slspg.solvers.lowrank.enrichment import Truncation, enrich
from slspg.solvers.lowrank.projection import (
    ProjectedProblem,
    ProjectedSeparator,
    projected_model,
)
from slspg.solvers.lowrank.sketches import (
    SKETCH_WIDTH,
    DefectSketch,
    SampleSketch,
    Sketch,
    random_columns,
    residual_sketch,
)
from slspg.solvers.lowrank.subspace import SUBSPACE, Subspace
from slspg.solvers.lowrank.terms import CompactTerms
from slspg.solvers.methods.base import CoupledMethod, Method
from slspg.solvers.methods.expansions import outputs_of, prescribed_terms
from slspg.solvers.methods.solution import Solution
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, Projected
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Store
from slspg.solvers.settings import DEFAULT_RTOL
from slspg.solvers.study.unknowns import Monitor, Unknowns
from slspg.solvers.surrogate.expansion import Expansion

# The share of the spread that a solve to the default `rtol` resolves.
_DEFAULT_TRUNCATION = 1e-8
_LOOSEST = 1e-2
_MOST_RANK = 2000
_COPIES_OF_THE_SUBSPACE = 6
# Finding Q then takes about as long as a full solve for a few hundred modes.
_WORTHWHILE_FLOPS_PER_NODE = 2e6
_MOST_FLOPS_FOR_A_RESIDUAL = 1e9
_RESIDUAL_SKETCHES = 8
_MOST_DUAL_LOADS = 4
_MODES_FOR_POINTS_FIRST = 2000
_TOO_HIGH = "rank too high"


class RankTooHighError(Exception):
    """A full solve would be cheaper, and is allowed."""


def truncation_at_a_degree(rtol: float | None) -> Truncation:
    """`rtol` of the spread, but no less than a full solve resolves."""
    rtol = rtol or DEFAULT_RTOL
    return Truncation(max(rtol, min(1000 * rtol, _DEFAULT_TRUNCATION)))


class LowRank(Unknowns):
    """The subspace may leave the error `allowed`. It begins with the columns of `start`.

    After `covering` it serves any basis. Otherwise `minimise` grows it for its own.
    """

    cheap_modes = 200

    def __init__(self, whole: Method, allowed: Truncation, start: Expansion | None) -> None:
        super().__init__(whole)
        self._allowed, self._is_covered = allowed, False
        self._checkpoint = whole.problem.model.checkpoint
        if self._checkpoint.get(_TOO_HIGH) is not None:
            raise RankTooHighError
        self._subspace = self._new_subspace()
        self._projected: ProjectedProblem | None = None
        if kept := self._checkpoint.get(SUBSPACE):
            self._subspace.append(kept[ROWS])
            return
        if whole.needs_outputs:
            # The minimiser differs from the projection of u by a combination of the rows of F.
            for _ in range(2):
                self._subspace.extend(whole.problem.row_space().vectors)
        if start is not None:
            is_factored = start.mixing is not None
            self._subspace.extend(start.columns[:, : None if is_factored else SKETCH_WIDTH])

    @property
    def rank(self) -> int:
        return self._subspace.rank

    def _new_subspace(self) -> Subspace:
        problem, allowed = self.whole.problem, self._allowed
        expectations = problem.expectations()
        assert isinstance(expectations, KroneckerExpectations)
        rtol = min(allowed.fields, allowed.outputs, allowed.own, 1e-3) / 100
        return Subspace(expectations, problem.is_definite(), max(rtol, 1e-13))

    def following(self, whole: Method) -> Self:
        """Go on with the method of a later step, whose fields may have been separated anew."""
        self.whole, earlier = whole, self._subspace
        if (
            getattr(whole.problem.expectations(), "matrices", None)
            is not earlier.expectations.matrices
        ):
            self._subspace = self._new_subspace()
            self._subspace.append(earlier.vectors)
        self._project()
        return self

    def _project(self) -> None:
        """Set `method`. What the last projection worked out is kept as far as it still holds."""
        whole, subspace, last = self.whole.problem, self._subspace, self._projected
        if last and last.subspace is subspace and last.system.n_x == subspace.rank:
            model = last.model
        else:
            model, last = projected_model(whole, subspace, subspace.matrices), None
            model.checkpoint = Projected(self._checkpoint, subspace.rank)
        store: Store = last.store if last and last.whole.separator is whole.separator else {}
        settings = whole.settings
        if whole.tolerance is None:
            # A solve resolves 1000·rtol of the spread, and the sketch would see what it leaves.
            settings = replace(settings, rtol=self._allowed.fields / 3000)
        separator = ProjectedSeparator(model, whole.separator)
        self._projected = ProjectedProblem(
            separator, settings, whole.plan, whole.tolerance, store, whole=whole, subspace=subspace
        )
        self.method = type(self.whole)(self._projected)

    def _most_rank(self) -> int:
        problem, overlap = self.whole.problem, self._subspace.terms.overlap
        comm = problem.model.comm
        column_bytes = 8 * _COPIES_OF_THE_SUBSPACE * parallel.longest(comm, problem.system.n_local)
        most = min(_MOST_RANK, memory_per_rank(comm) / column_bytes)
        if problem.plan.may_be_full:
            passes = overlap**2 if self.whole.highest_moment > 1 else 0
            most = min(most, np.sqrt(_WORTHWHILE_FLOPS_PER_NODE / (2 * (3 + overlap + passes))))
        return int(most)

    def _grow(self, probe: Sketch, allowed: Truncation) -> None:
        problem, subspace = self.whole.problem, self._subspace
        noise = partial(output_noise, problem)
        work = partial(enrich, subspace, probe, allowed, self._most_rank(), noise)
        self.truncation = problem.model.ledger.timed("subspace", work)

    def _enrich(self, probe: Sketch) -> None:
        """Grow the subspace and project on it, and say so if it leaves too large an error."""
        problem, subspace = self.whole.problem, self._subspace
        self._grow(probe, self._allowed)
        if not subspace.rank:
            # There is no load, and any column will do.
            subspace.extend(np.ones((problem.system.n_local, 1)))
        self._project()
        if self.truncation.excess(self._allowed) <= 1:
            return
        if problem.plan.may_be_full:
            self._checkpoint.drop(lambda name: name == SUBSPACE)
            self._checkpoint.put(_TOO_HIGH, {})
            raise RankTooHighError
        share = max(self.truncation.fields, self.truncation.outputs)
        finding = (
            f"the low-rank solve stopped at rank {subspace.rank}, with an error of about "
            f"{share:.0e} of the spread. Ask for less accuracy, or set solve.rank to 'full'"
        )
        if not share <= max(_LOOSEST, 10 * self._allowed.fields):
            raise ConvergenceError(finding)
        warnings.warn(finding, AccuracyWarning, stacklevel=2)

    def covering(self, basis: Basis | None) -> Self:
        """Grow the subspace until it holds u(ξ), at points where this basis has its weight.

        If the basis is not known yet, the low degrees of each variable stand in for it.
        """
        problem, allowed = self.whole.problem, self._allowed
        if basis is None:
            degrees = np.minimum(problem.separator.largest.degrees, 2)
            basis = index_set(problem.system.variables, 0).joined(np.diag(degrees))
        n_loads = sum(matrix.shape[0] for matrix in problem.output_terms()[1])
        duals = self._subspace.is_definite and n_loads <= _MOST_DUAL_LOADS
        duals &= allowed.outputs < min(allowed.own, allowed.fields / 10)
        self._enrich(SampleSketch(self._subspace, self.whole, basis, duals=duals))
        self._is_covered = True
        return self

    def release(self) -> None:
        del self._subspace, self._projected, self.method
        gc.collect()  # The projected problem's caches refer to each other.

    def guess(self, start: Expansion, basis: Basis) -> Array:
        y = start.in_modes(self._subspace.coordinates(start.columns))
        return basis.adopt(y[self._subspace.share_of(len(y))], start.basis)

    def minimise(self, basis: Basis, guess: Array | None, monitor: Monitor | None) -> Solution:
        whole, subspace, solve = self.whole, self._subspace, super().minimise
        if self._is_covered:
            return solve(basis, guess, monitor)
        if not isinstance(whole, CoupledMethod):
            self.covering(basis)
            return solve(basis, None, monitor)

        first = np.zeros((0, len(basis))) if guess is None else subspace.gathered(guess)
        if len(basis) > _MODES_FOR_POINTS_FIRST:
            # A round at points costs far less than a solve for Y, and finds most of Q.
            at_points = SampleSketch(subspace, whole, basis, duals=False)
            self._grow(at_points, Truncation(10 * self._allowed.fields))
        rounds: list[Solution] = []

        def in_subspace(y: Array) -> Array:
            self._project()
            work = partial(solve, basis, y[subspace.share_of(len(y))], monitor)
            solution = whole.problem.model.ledger.timed("solve", work)
            before = rounds.pop().iterations if rounds else 0
            rounds.append(replace(solution, iterations=before + solution.iterations))
            return subspace.gathered(solution.coefficients)

        equations = whole.equations(basis)
        assert isinstance(equations, KroneckerEquations)
        with ExitStack() as owned:
            probe = DefectSketch(subspace, equations, in_subspace, first)
            owned.callback(probe.destroy)
            self._enrich(probe)
        return rounds[-1] if rounds else solve(basis, None, monitor)

    def expansion(self, basis: Basis, coefficients: Array) -> Expansion:
        """U = V·Z, where a QR factorisation of Yᵀ gives Z orthonormal rows, with the mean first."""
        whole, subspace = self.whole.problem, self._subspace
        prescribed, prescribed_modes = prescribed_terms(whole, basis)
        rows = np.vstack([subspace.gathered(coefficients), prescribed_modes])
        varying = rows[:, 1:].any(axis=1)
        functions, triangle = subspace.comm.bcast(np.linalg.qr(rows[varying, 1:].T))
        small = np.zeros((len(rows), 1 + len(triangle)))
        small[:, 0], small[varying, 1:] = rows[:, 0], triangle.T
        return Expansion(
            basis,
            subspace.vectors @ small[: subspace.rank],
            prescribed @ small[subspace.rank :],
            outputs_of(self.method.problem, basis, coefficients),
            whole.system.space,
            mixing=linalg.block_diag([[1.0]], functions.T),
        )

    def energy(self, basis: Basis, coefficients: Array) -> float:
        subspace, projected = self._subspace, self.method.problem
        if not subspace.is_definite:
            matrices = subspace.terms.between(subspace.vectors, subspace.vectors)
            model = projected_model(self.whole.problem, subspace, matrices)
            separator = ProjectedSeparator(model, self.whole.problem.separator)
            projected = replace(projected, separator=separator, store={})
        return projected.energy(coefficients, basis)

    def residual_squares(self, basis: Basis, coefficients: Array, *, weighted: bool) -> Array:
        """They are exact if the method needs them or if they are cheap, and otherwise sketched."""
        problem, subspace = self.whole.problem, self._subspace
        flops = 2 * problem.system.n_x * (subspace.terms.overlap * subspace.rank) ** 2
        is_own = self.whole.highest_moment > 1 and weighted == self.whole.needs_weighting
        if is_own or flops <= _MOST_FLOPS_FOR_A_RESIDUAL * subspace.comm.size:
            return super().residual_squares(basis, coefficients, weighted=weighted)
        equations = problem.least_squares(weighted=weighted).least_squares_equations(basis)
        assert isinstance(equations, LeastSquaresEquations)
        terms = CompactTerms(equations.operator.stack) if weighted else subspace.terms
        y = equations.to_unknown(subspace.gathered(coefficients))
        outside, whole = equations.load_squares()
        sums = np.full((2, _RESIDUAL_SKETCHES), whole)
        for seed in range(_RESIDUAL_SKETCHES):
            self._checkpoint.poll()
            omega = random_columns(equations.operator.n_out, SKETCH_WIDTH // 2, seed)
            sketch = residual_sketch(equations, terms, subspace.vectors, y, omega)
            sums[0, seed] = outside + parallel.total(subspace.comm, np.square(sketch).sum())
        return sums
