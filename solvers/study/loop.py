"""The one loop of every run: solve, estimate, refine. A fixed degree is a single pass of it."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.estimates.check import Comparison
from slspg.solvers.estimates.duals import DualEstimates
from slspg.solvers.estimates.estimate import Estimate
from slspg.solvers.estimates.in_time import errors_in_time, importance_in_time
from slspg.solvers.estimates.margins import Explorer
from slspg.solvers.estimates.steady import steady_errors
from slspg.solvers.estimates.variation import importance_of, noise_of
from slspg.solvers.lowrank.separated import RankTooHighError, SeparatedRank
from slspg.solvers.lowrank.snapshots import SnapshotRank
from slspg.solvers.lowrank.subspace import SUBSPACE
from slspg.solvers.lowrank.unknowns import LowRank, Unknowns
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import completed
from slspg.solvers.methods.kept_solves import SOLUTION, last_kept
from slspg.solvers.methods.solution import Solution
from slspg.solvers.methods.solve import Progress
from slspg.solvers.model.model import Model
from slspg.solvers.runtime.timing import Cost
from slspg.solvers.settings import Settings
from slspg.solvers.study.driver import Study
from slspg.solvers.study.refinement import Refinement
from slspg.solvers.study.report import report
from slspg.solvers.study.run import Run
from slspg.solvers.surrogate.expansion import Expansion

# An adaptive run prepares for this many more degrees, so that it seldom has to prepare again.
_SPARE_DEGREES = 3
_PASS = "adaptive step"


def study(
    shared: Study,
    method: str,
    basis: Basis | None = None,
    *,
    tolerance: float | None = None,
    qoi_tolerance: float | None = None,
    start: Expansion | None = None,
    progress: Progress | None = None,
    every_pass: bool = True,
) -> Iterator[Run]:
    """Yield a run for each pass, until the tolerances are met. It is collective.

    Args:
        shared: The system, its settings, and what its runs share.
        method: A name in `METHODS`.
        basis: The basis of the first pass, which with no tolerance is the only one. By default it
            is that of `start`, or else the constant.
        tolerance: For the method's own error, as in `Refinement`.
        qoi_tolerance: For the outputs' means and standard deviations.
        start: An expansion from which the first solve may begin.
        progress: Is told how each solve is going.
        every_pass: Whether to yield the passes before the last. Those of a low rank never are,
            since they cost far less than their reports.

    Yields:
        Runs, each of which is charged with all the work so far. The caller saves them.
    """
    ledger, checkpoint, variables = (
        shared.model.ledger,
        shared.model.checkpoint,
        shared.system.variables,
    )
    refinement = Refinement(shared.system, tolerance, qoi_tolerance)
    passes = _Passes(shared, method, refinement, progress)
    basis = basis or (start.basis if start else index_set(variables, 0))
    guess: Array | Expansion | None = start

    def keep(basis: Basis, *, is_progress: bool) -> None:
        """Note what a pass begins with. Its guess is the solution that the last one kept."""
        entry = {"indices": basis.indices, "largest": shared.separator.largest.indices}
        checkpoint.put(_PASS, entry | refinement.history(), is_progress=is_progress)

    if kept := checkpoint.get(_PASS):
        basis = Basis(variables, kept["indices"])
        shared.prepare_for(kept["largest"])
        refinement.take_up(kept)
        guess = last_kept(checkpoint, SOLUTION, basis)
    elif refinement.tolerances:
        keep(basis, is_progress=False)
    shared.check([method], basis)
    so_far = Cost("solve")
    while True:
        (unknowns, solution, estimate), cost = ledger.measure(
            "solve", partial(passes, basis, guess)
        )
        so_far.uses.add(cost)
        if estimate.larger is None or (every_pass and not isinstance(unknowns, LowRank)):
            seconds = shared.system.comm.bcast(so_far.summary())
            finish = partial(
                report, shared, method, unknowns, solution, estimate, refinement, seconds
            )
            run, cost = ledger.measure("report", finish)
            so_far.uses.add(cost)
            yield run
        if estimate.failure:
            raise ConvergenceError(estimate.failure)
        if estimate.larger is None:
            return
        basis, guess = estimate.larger, estimate.larger.adopt(solution.coefficients, basis)
        checkpoint.end_step()
        if isinstance(unknowns, LowRank):
            checkpoint.drop(lambda name: name == SOLUTION)  # That of the last full pass.
        keep(basis, is_progress=True)
        checkpoint.poll()


@dataclass(eq=False)
class _Passes:
    """The passes of one run, with what each leaves to the next: a subspace, and dual solutions."""

    shared: Study
    name: str
    refinement: Refinement
    progress: Progress | None
    low_rank: LowRank | None = None
    duals: DualEstimates = field(default_factory=DualEstimates)

    def __call__(
        self, basis: Basis, guess: Array | Expansion | None
    ) -> tuple[Unknowns, Solution, Estimate]:
        """`guess` is for the unknowns of the last pass, or else it is an expansion."""
        shared, refinement, ledger = self.shared, self.refinement, self.shared.model.ledger
        if not refinement.tolerances:
            return *self._solve(
                shared.method(self.name, shared.resolution(basis)), guess
            ), Estimate()
        explorer = shared.model.kept(Explorer, "estimate", partial(Explorer, shared.model))
        candidates = explorer.candidates(basis)
        has_all_moments = all(law.has_all_moments for law in basis.variables.laws)
        shared.cover(basis.followed_by(candidates), _SPARE_DEGREES if has_all_moments else 0)
        ledger.timed("check", partial(shared.check, [self.name], basis))
        resolution = shared.resolution(basis, refinement.truncation(METHODS[self.name]))
        found = self._solve(shared.method(self.name, resolution, refinement.tightest), guess)
        return *found, ledger.timed(
            "estimate", partial(self._estimate, *found, explorer, candidates)
        )

    def _solve(self, whole: Method, guess: Array | Expansion | None) -> tuple[Unknowns, Solution]:
        def solved(unknowns: Unknowns) -> tuple[Unknowns, Solution]:
            first = unknowns.guess(guess) if isinstance(guess, Expansion) else guess
            return unknowns, unknowns.minimise(first, self.progress)

        if self.low_rank:
            self.low_rank.follow(whole)
            return solved(self.low_rank)
        if self._wants_low_rank(whole):
            if isinstance(guess, np.ndarray):
                guess = Expansion(whole.problem.resolution.basis, guess, prescribed=guess[:0])
            with suppress(RankTooHighError):
                found = solved(low_rank := self._new_low_rank(whole, guess))
                self.low_rank = low_rank
                return found
        return solved(Unknowns(whole))

    def _wants_low_rank(self, whole: Method) -> bool:
        plan, refinement = whole.problem.plan, self.refinement
        if plan.rank.name == "low" and not (plan.may_be_full and refinement.tolerances):
            return True
        is_due = plan.rank.name == "low" and refinement.tries_low_rank(
            whole.problem.resolution.basis
        )
        return is_due or bool(self.shared.model.checkpoint.get(SUBSPACE))

    def _new_low_rank(self, whole: Method, start: Expansion | None) -> LowRank:
        def method_on(model: Model, settings: Settings) -> Method:
            problem = made.whole.problem
            return self.shared.method(
                self.name, problem.resolution, problem.tolerance, model, settings
            )

        is_separated = whole.problem.plan.is_separated
        made = SeparatedRank(whole, start) if is_separated else SnapshotRank(whole, method_on)
        # For a single basis, a separated problem's own equations can show what Q lacks.
        if self.refinement.tolerances or not is_separated:
            made.cover()
        return made

    def _estimate(
        self, unknowns: Unknowns, solution: Solution, explorer: Explorer, candidates: Basis
    ) -> Estimate:
        shared, whole, history = self.shared, unknowns.whole.problem, solution.history
        basis, kinds = whole.resolution.basis, self.refinement.tolerances

        def compare() -> Comparison | None:
            seen = shared.spot_check.compare(completed(shared.system, unknowns.expansion(solution)))
            return seen and seen.without(shared.system.functionals)

        if history:
            importance = importance_in_time(history)
            margin = explorer.margin(basis, candidates, importance)
            predicted = explorer.predicted(basis, margin, importance)
            noise = noise_of(whole, unknowns.expansion(solution))[1]
            errors = errors_in_time(whole, history, margin, kinds, predicted, noise)
        else:
            importance = importance_of(unknowns.method.problem, solution.coefficients)
            margin = explorer.margin(basis, candidates, importance)
            check = partial(shared.model.ledger.timed, "check", compare)
            errors = steady_errors(
                unknowns, solution.coefficients, margin, kinds, self.duals, check
            )
        # Doubling keeps the cost of all the passes to a few times that of the last one.
        return self.refinement.judge(basis, margin, errors, max(len(basis), unknowns.cheap_modes))
