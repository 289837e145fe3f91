"""A low rank for a linear steady problem that separates, where sketches of the residual find Q."""

import gc
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.equations.kronecker import (
    KroneckerEquations,
    KroneckerExpectations,
    LeastSquaresEquations,
)
from slspg.solvers.lowrank.enrichment import enrich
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
from slspg.solvers.lowrank.subspace import SUBSPACE, SeparatedSubspace
from slspg.solvers.lowrank.terms import CompactTerms
from slspg.solvers.lowrank.unknowns import LowRank
from slspg.solvers.methods.base import CoupledMethod, Method
from slspg.solvers.methods.expansions import outputs_of, prescribed_terms
from slspg.solvers.methods.output_sizes import output_noise
from slspg.solvers.methods.resolution import Truncation
from slspg.solvers.methods.solution import Solution
from slspg.solvers.methods.solve import Progress
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.checkpoint import ROWS, Projected
from slspg.solvers.runtime.timing import Store
from slspg.solvers.surrogate.expansion import Expansion

# Finding Q then takes about as long as a full solve for a few hundred modes.
_WORTHWHILE_FLOPS_PER_NODE = 2e6
# An exact residual that takes more than this, or about a twentieth of a second, is sketched.
_MOST_FLOPS_FOR_A_RESIDUAL = 1e9
# The scatter of so many sketches gives its standard error.
_RESIDUAL_SKETCHES = 8
# The dual solutions of more outputs than this would raise the rank by more than they save.
_MOST_DUAL_LOADS = 4
# Above so many modes, a solve for Y costs far more than a round at samples.
_MODES_FOR_SAMPLES_FIRST = 2000
_TOO_HIGH = "rank too high"


class RankTooHighError(Exception):
    """A full solve would be cheaper, and is allowed."""


class SeparatedRank(LowRank):
    """The subspace begins with the columns of `start`.

    After `cover` it serves any basis. Otherwise `minimise` grows it for its own.
    """

    cheap_modes = 200
    subspace: SeparatedSubspace

    def __init__(self, whole: Method, start: Expansion | None) -> None:
        super().__init__(whole)
        self._allowed, self._is_covered = whole.problem.resolution.subspace, False
        self._checkpoint = whole.problem.model.checkpoint
        if self._checkpoint.get(_TOO_HIGH) is not None:
            raise RankTooHighError
        self.subspace = self._new_subspace()
        self._projected: ProjectedProblem | None = None
        if kept := self._checkpoint.get(SUBSPACE):
            self.subspace.append(kept[ROWS])
            return
        if whole.needs_outputs:
            # The minimiser differs from the projection of u by a combination of the rows of F.
            for _ in range(2):
                self.subspace.extend(whole.problem.row_space().vectors)
        if start is not None:
            is_factored = start.mixing is not None
            self.subspace.extend(start.columns[:, : None if is_factored else SKETCH_WIDTH])

    def _new_subspace(self) -> SeparatedSubspace:
        problem, allowed = self.whole.problem, self._allowed
        expectations = problem.expectations()
        assert isinstance(expectations, KroneckerExpectations)
        rtol = min(allowed.fields, allowed.outputs, allowed.own, 1e-3) / 100
        return SeparatedSubspace(expectations, problem.is_definite(), max(rtol, 1e-13))

    def follow(self, whole: Method) -> None:
        # The fields may have been separated anew.
        self.whole, earlier = whole, self.subspace
        if (
            getattr(whole.problem.expectations(), "matrices", None)
            is not earlier.expectations.matrices
        ):
            self.subspace = self._new_subspace()
            self.subspace.append(earlier.vectors)
        self._project()

    def _project(self) -> None:
        """Set `method`. What the last projection worked out is kept as far as it still holds."""
        whole, subspace, last = self.whole.problem, self.subspace, self._projected
        if last and last.subspace is subspace and last.system.n_x == subspace.rank:
            model = last.model
        else:
            model, last = projected_model(whole, subspace, subspace.matrices), None
            model.checkpoint = Projected(self._checkpoint, subspace.rank)
        store: Store = last.store if last and last.whole.separator is whole.separator else {}
        settings = whole.settings
        if whole.tolerance is None:
            # A solve resolves 1000·rtol of the std, and the sketch would see what it leaves.
            settings = replace(settings, rtol=self._allowed.fields / 3000)
        separator = ProjectedSeparator(model, whole.separator)
        self._projected = ProjectedProblem(
            separator,
            settings,
            whole.resolution,
            whole.plan,
            whole.tolerance,
            store,
            whole=whole,
            subspace=subspace,
        )
        self.method = type(self.whole)(self._projected)

    def _most_rank(self) -> int:
        if not self.whole.problem.plan.may_be_full:
            return super()._most_rank()
        overlap = self.subspace.terms.overlap
        passes = 3 + overlap + (overlap**2 if self.whole.highest_moment > 1 else 0)
        return int(min(super()._most_rank(), np.sqrt(_WORTHWHILE_FLOPS_PER_NODE / (2 * passes))))

    def _grow(self, sketcher: Sketch, allowed: Truncation) -> None:
        problem, subspace = self.whole.problem, self.subspace
        noise = partial(output_noise, problem)
        work = partial(enrich, subspace, sketcher, allowed, self._most_rank(), noise)
        self.truncation = problem.model.ledger.timed("subspace", work)

    def _enrich(self, sketcher: Sketch) -> None:
        """Grow the subspace and project on it, and say so if it leaves too large an error."""
        problem, subspace = self.whole.problem, self.subspace
        self._grow(sketcher, self._allowed)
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
        self._report_shortfall(self._allowed)

    def cover(self, basis: Basis | None = None) -> None:
        """Its samples lie where this basis, or else each variable's low degrees, have weight."""
        problem, allowed = self.whole.problem, self._allowed
        if basis is None:
            degrees = np.minimum(problem.separator.largest.degrees, 2)
            basis = index_set(problem.system.variables, 0).joined(np.diag(degrees))
        n_loads = sum(matrix.shape[0] for matrix in problem.output_terms()[1])
        duals = self.subspace.is_definite and n_loads <= _MOST_DUAL_LOADS
        duals &= allowed.outputs < min(allowed.own, allowed.fields / 10)
        self._enrich(SampleSketch(self.subspace, self.whole, basis, duals=duals))
        self._is_covered = True

    def release(self) -> None:
        del self.subspace, self._projected, self.method
        gc.collect()  # The projected problem's caches refer to each other.

    def minimise(self, guess: Array | None, progress: Progress | None) -> Solution:
        whole, subspace, solve = self.whole, self.subspace, super().minimise
        basis = whole.problem.resolution.basis
        if self._is_covered:
            return solve(guess, progress)
        if not isinstance(whole, CoupledMethod):
            self.cover(basis)
            return solve(None, progress)

        first = np.zeros((0, len(basis))) if guess is None else subspace.gathered(guess)
        if len(basis) > _MODES_FOR_SAMPLES_FIRST:
            at_samples = SampleSketch(subspace, whole, basis, duals=False)
            self._grow(at_samples, Truncation(10 * self._allowed.fields))
        rounds: list[Solution] = []

        def in_subspace(y: Array) -> Array:
            self._project()
            work = partial(solve, y[subspace.own_rows(len(y))], progress)
            solution = whole.problem.model.ledger.timed("solve", work)
            before = rounds.pop().iterations if rounds else 0
            rounds.append(replace(solution, iterations=before + solution.iterations))
            return subspace.gathered(solution.coefficients)

        equations = whole.equations(whole.expectations(), basis)
        assert isinstance(equations, KroneckerEquations)
        with ExitStack() as owned:
            sketcher = DefectSketch(subspace, equations, in_subspace, first)
            owned.callback(sketcher.destroy)
            self._enrich(sketcher)
        return rounds[-1] if rounds else solve(None, progress)

    def expansion(self, solution: Solution) -> Expansion:
        whole, y = self.whole.problem, solution.coefficients
        basis = whole.resolution.basis
        small = Expansion(basis, y, y[:0], outputs_of(self.method.problem, basis, y))
        return self._factored(small, *prescribed_terms(whole, basis))

    def energy(self, coefficients: Array) -> float:
        subspace, projected = self.subspace, self.method.problem
        if not subspace.is_definite:
            matrices = subspace.terms.between(subspace.vectors, subspace.vectors)
            model = projected_model(self.whole.problem, subspace, matrices)
            separator = ProjectedSeparator(model, self.whole.problem.separator)
            projected = replace(projected, separator=separator, store={})
        return projected.energy(coefficients, projected.resolution.basis)

    def residual_squares(self, coefficients: Array, *, weighted: bool) -> Array:
        """The squares are exact if the method needs them or they are cheap, and else sketched."""
        problem, subspace = self.whole.problem, self.subspace
        flops = 2 * problem.system.n_x * (subspace.terms.overlap * subspace.rank) ** 2
        is_own = self.whole.highest_moment > 1 and weighted == self.whole.needs_weighting
        if is_own or flops <= _MOST_FLOPS_FOR_A_RESIDUAL * subspace.comm.size:
            return super().residual_squares(coefficients, weighted=weighted)
        expectations = problem.least_squares(weighted=weighted)
        equations = expectations.least_squares_equations(problem.resolution.basis)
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
