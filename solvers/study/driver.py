"""Runs of the methods on one system, which share their assembly and their solves at points."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, index_set
from slspg.solvers.chaos.room import limit_memory
from slspg.solvers.equations import EXPECTATIONS
from slspg.solvers.errors import AccuracyWarning, InputError
from slspg.solvers.estimates.by_solves import compared_with_solves
from slspg.solvers.estimates.check import MOST_MISSED, Comparison, SpotCheck
from slspg.solvers.estimates.duals import floors_of
from slspg.solvers.estimates.measures import errors_of, figures_of
from slspg.solvers.estimates.variation import answered_for, with_variation
from slspg.solvers.linalg.kernels.compiler import library
from slspg.solvers.lowrank.subspace import SUBSPACE
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.kept_solves import SOLUTION, last_kept
from slspg.solvers.methods.problem import Problem
from slspg.solvers.methods.solution import Solution
from slspg.solvers.model import positivity
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.model.system import ParameterizedSystem
from slspg.solvers.nonlinear.problem import NonlinearProblem
from slspg.solvers.runtime.checkpoint import Checkpoint
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.runtime.timing import Cost, Store
from slspg.solvers.settings import CHECK_POINTS, Choice, Settings
from slspg.solvers.study import checks
from slspg.solvers.study.adaptivity import Adaptation, Verdict
from slspg.solvers.study.functionals import completed, with_functionals
from slspg.solvers.study.low_rank import LowRank, RankTooHighError, truncation_at_a_degree
from slspg.solvers.study.memory_estimate import Size, expected_bytes
from slspg.solvers.study.plan import choose_rank, choose_route, points_needed, steps_taken
from slspg.solvers.study.run import Run
from slspg.solvers.study.unknowns import Monitor, Unknowns
from slspg.solvers.surrogate.expansion import Expansion

# An adaptive run prepares for this many more degrees, so that it seldom has to prepare again.
_SPARE_DEGREES = 3
_STEP = "adaptive step"


class Study:
    """Solves one system by any method on any basis. Every call is collective.

    Rules and separations are made for a largest basis, and made again if a run exceeds it. A sweep
    therefore gives its `largest` at the start. Only a run on one that large is warned of.
    """

    def __init__(
        self,
        system: ParameterizedSystem,
        settings: Settings | None = None,
        largest: Basis | None = None,
    ) -> None:
        if not system.n_x:
            raise InputError("there are no unknowns: every node is on a Dirichlet boundary", "mesh")
        limit_memory(memory_per_rank(system.comm))
        self.system, self.settings = system, settings or Settings()
        self._model = Model(system)
        self._largest = largest or index_set(system.variables, 0)
        self._separator = Separator(self._model, self._largest, self.settings.solver_rtol)
        self._store: Store = {}
        # The degrees up to which each method has been checked.
        self._checked: dict[str, Array] = {}
        self._spot = SpotCheck(
            self._model, self.settings.check or CHECK_POINTS, self._model.conditions
        )

    def keep_work_in(self, checkpoint: Checkpoint) -> None:
        """It may stop the runs that follow, and holds their work. The caller tells it of each."""
        self._model.checkpoint = checkpoint

    def _prepare_for(self, indices: Array) -> None:
        largest = Basis(self.system.variables, indices)
        self._separator = Separator(self._model, largest, self.settings.solver_rtol)
        self._store = {}

    def _cover(self, basis: Basis, spare_degrees: int = 0) -> None:
        """Start on new rules and separations if this basis is beyond the present ones."""
        if (basis.degrees > self._separator.largest.degrees).any():
            degrees = np.maximum(basis.degrees + spare_degrees, self._largest.degrees)
            self._prepare_for(np.vstack([np.diag(degrees), basis.indices, self._largest.indices]))

    def _method(self, name: str, basis: Basis, tolerance: float | None = None) -> Method:
        """The method, on its route for this basis."""
        kind, separator, settings = METHODS[name], self._separator, self.settings
        route = choose_route(separator, settings, kind, basis, tolerance is not None)
        problem = NonlinearProblem if self.system.residual else Problem
        return kind(problem(separator, settings, route, tolerance, self._store))

    def check(self, methods: Sequence[str], basis: Basis) -> None:
        """Raise `InputError` for whatever can be seen to be wrong without a solve."""
        self._cover(basis)
        names = [m for m in methods if not (basis.degrees <= self._checked.get(m, -1)).all()]
        if not names:
            return
        checks.require_outputs(self.system, self.settings, names)
        moment = max(METHODS[name].highest_moment for name in names)
        checks.require_moments(self._model, self.settings, basis, moment)
        conditions = self._model.conditions
        conditions[:] = [
            condition
            for key in self.system.positive
            for condition in positivity.require_positive(self._model, basis, key)
        ]
        is_stated = bool(conditions)
        conditions += positivity.defined_conditions(self._model)
        if not self._checked:
            # Compiling is no part of a run's time.
            self.system.warm_up()
            library()
            if not self.system.residual:
                checks.require_regular(self._separator.at_centre())
        is_coupled = all(METHODS[name].is_coupled for name in (*names, *self._checked))
        needs_solves = not is_coupled or self.settings.errors == "all"
        if self.system.residual:
            conditions += positivity.sign_conditions(basis)
        elif needs_solves and not is_stated:
            conditions += positivity.regular_conditions(self._model, basis)
        for name in names:
            # Nor is importing the route's classes.
            route = choose_route(self._separator, self.settings, METHODS[name], basis)
            EXPECTATIONS[route.expectations.name]
        self._checked |= dict.fromkeys(names, basis.degrees)

    def route(self, method: str, basis: Basis, is_adaptive: bool = False) -> dict[str, Choice]:
        """What the run would do at each step, and why."""
        route = choose_route(self._separator, self.settings, METHODS[method], basis, is_adaptive)
        return steps_taken(route, self.settings, METHODS[method])

    @property
    def size(self) -> Size:
        return Size.of(self._model)

    def expected_memory(self, method: str, basis: Basis, size: Size, is_adaptive: bool) -> int:
        """Roughly the bytes that a run of this size takes, on all the ranks together."""
        run = self._model, self.settings, METHODS[method], basis
        rank, _ = choose_rank(*run, size, is_adaptive)
        return expected_bytes(*run, size, points_needed(*run), rank.name == "low")

    def solve(
        self,
        name: str,
        basis: Basis,
        start: Expansion | None = None,
        monitor: Monitor | None = None,
    ) -> Run:
        """This method's minimiser in this basis. An iterative solve begins from `start`."""
        self.check([name], basis)
        method = self._method(name, basis)

        def minimise(unknowns: Unknowns) -> tuple[Unknowns, Solution]:
            guess = unknowns.guess(start, basis) if start else None
            return unknowns, unknowns.minimise(basis, guess, monitor)

        def work() -> tuple[Unknowns, Solution]:
            if method.problem.plan.rank.name == "low":
                with suppress(RankTooHighError):
                    return minimise(
                        LowRank(method, truncation_at_a_degree(self.settings.rtol), start)
                    )
            return minimise(Unknowns(method))

        (unknowns, solution), cost = self._model.ledger.measure("solve", work)
        run = self._report(name, unknowns, basis, solution, cost)
        # The smaller bases of a sweep are there to show the convergence.
        if len(basis) >= len(self._largest):
            advice = f"Raise basis.degree above {basis.degree}, or set basis.tolerance,"
            self._warn_if_wrong(method, run, MOST_MISSED, advice)
        return run

    def adapt(
        self,
        name: str,
        tolerance: float | None,
        start: Expansion | None = None,
        monitor: Monitor | None = None,
        *,
        qoi_tolerance: float | None = None,
        every_step: bool = True,
    ) -> Iterator[Run]:
        """A run for each step of an `Adaptation`, which begins with the basis of `start`.

        Only the last step is given unless `every_step`, or if the rank is low, where a step costs
        far less than its report. Each is charged with all the work so far.
        """
        ledger, adaptation = (
            self._model.ledger,
            Adaptation(self._model, tolerance, qoi_tolerance),
        )
        basis = start.basis if start else index_set(self.system.variables, 0)
        checkpoint = self._model.checkpoint
        guess: Array | Expansion | None = start
        if kept := checkpoint.get(_STEP):
            basis = Basis(basis.variables, kept["indices"])
            self._prepare_for(kept["largest"])
            adaptation.take_up(kept)
            guess = last_kept(checkpoint, SOLUTION, basis)
        else:
            self._keep_step(basis, adaptation, is_progress=False)
        self.check([name], basis)
        unknowns: Unknowns | None = None
        so_far = Cost("solve")
        while True:
            step = partial(self._step, name, adaptation, basis, unknowns, guess, monitor)
            (unknowns, solution, verdict), cost = ledger.measure("solve", step)
            so_far.uses.add(cost)
            if verdict.larger is None or (every_step and not isinstance(unknowns, LowRank)):
                report = partial(self._report, name, unknowns, basis, solution, so_far, verdict)
                run, cost = ledger.measure("report", report)
                so_far.uses.add(cost)
                if verdict.larger is None and verdict.failure is None:
                    if qoi_tolerance and self.system.functionals:
                        run = self._with_fit_errors(unknowns.whole, run, qoi_tolerance)
                    self._conclude(unknowns.whole, run, adaptation)
                yield run
            if verdict.failure:
                raise verdict.failure
            if verdict.larger is None:
                return
            basis, guess = verdict.larger, verdict.larger.adopt(solution.coefficients, basis)
            checkpoint.end_step()
            if isinstance(unknowns, LowRank):
                checkpoint.drop(lambda name: name == SOLUTION)  # That of the last full step.
            self._keep_step(basis, adaptation, is_progress=True)
            checkpoint.poll()

    def _keep_step(self, basis: Basis, adaptation: Adaptation, *, is_progress: bool) -> None:
        """Note what a step begins with. Its guess is the solution that the last one kept."""
        piece = {"indices": basis.indices, "largest": self._separator.largest.indices}
        self._model.checkpoint.put(_STEP, piece | adaptation.history(), is_progress=is_progress)

    def _step(
        self,
        name: str,
        adaptation: Adaptation,
        basis: Basis,
        last: Unknowns | None,
        guess: Array | Expansion | None,
        monitor: Monitor | None,
    ) -> tuple[Unknowns, Solution, Verdict]:
        """`guess` is for the unknowns of the `last` step, or else an expansion."""
        candidates = adaptation.explorer.candidates(basis)
        has_all_moments = all(law.has_all_moments for law in self.system.variables.laws)
        self._cover(basis.followed_by(candidates), _SPARE_DEGREES if has_all_moments else 0)
        self._model.ledger.timed("check", partial(self.check, [name], basis))
        method = self._method(name, basis, adaptation.tightest)
        unknowns, route = Unknowns(method), method.problem.plan
        if isinstance(last, LowRank):
            unknowns = last.following(method)
        elif (
            route.rank.name == "low" and (not route.may_be_full or adaptation.tries_low_rank(basis))
        ) or self._model.checkpoint.get(SUBSPACE):
            if isinstance(guess, np.ndarray):
                guess = Expansion(basis, guess, prescribed=guess[:0])
            with suppress(RankTooHighError):
                unknowns = LowRank(method, adaptation.truncation(method), guess).covering(None)
        if isinstance(guess, Expansion):
            guess = unknowns.guess(guess, basis)

        solution = unknowns.minimise(basis, guess, monitor)

        def compare() -> Comparison | None:
            expansion = completed(self.system, unknowns.expansion(basis, solution.coefficients))
            seen = self._spot.compare(expansion)
            return seen and seen.without(self.system.functionals)

        judge = partial(
            adaptation.judge,
            unknowns,
            basis,
            solution.coefficients,
            candidates,
            partial(self._model.ledger.timed, "check", compare),
        )
        return unknowns, solution, self._model.ledger.timed("estimate", judge)

    def _report(
        self,
        name: str,
        unknowns: Unknowns,
        basis: Basis,
        solution: Solution,
        cost: Cost,
        verdict: Verdict | None = None,
    ) -> Run:
        problem = unknowns.whole.problem
        seconds = self.system.comm.bcast(cost.summary())
        expansion = unknowns.expansion(basis, solution.coefficients)
        errors, standard_errors = errors_of(unknowns, solution.coefficients, expansion)
        expansion = completed(self.system, expansion)
        figures = figures_of(unknowns, solution.coefficients, expansion)
        if solution.quadrature_error > 1e-10:
            figures["quadrature_error"] = float(solution.quadrature_error)
        steps = steps_taken(problem.plan, self.settings, type(unknowns.whole))
        figures["route"] = {step: choice.name for step, choice in steps.items()}
        if isinstance(unknowns, LowRank):
            figures |= {"rank": unknowns.rank, "truncation_error": unknowns.truncation.fields}
        elif "rank" in steps:
            figures["route"]["rank"] = "full"
        if any(choice.name == "sampled" for choice in steps.values()):
            figures["route"]["points"] = len(problem.plan.points.fitting)
        if solution.solver:
            figures["route"]["solver"] = solution.solver
        if verdict is None or verdict.larger is None:
            unknowns.release()

        expansion = self._with_functionals(expansion)
        seen = self._spot.compare(expansion) if self.settings.check else None
        constant_outputs = seen.constant[seen.n_fields :] if seen else False
        expansion = with_variation(problem, expansion, constant_outputs)
        estimates: dict[str, Any] = verdict.estimates if verdict else {}
        return Run(
            name,
            expansion,
            solution.iterations,
            seconds,
            errors,
            standard_errors,
            check=seen.summary() if seen else None,
            _figures=figures,
            **estimates,
        )

    def _with_functionals(self, expansion: Expansion) -> Expansion:
        is_needed = self.settings.check and self.system.functionals
        seen = self._spot.compare(expansion) if is_needed else None
        return with_functionals(self._model, expansion, seen.summary()["solution"] if seen else 0.0)

    def _with_fit_errors(self, method: Method, run: Run, tolerance: float) -> Run:
        """The steps judge only the affine outputs, so deterministic solves judge the others."""
        problem, outputs = replace(method.problem, tolerance=tolerance), run.outputs
        assert outputs is not None
        errors, _ = compared_with_solves(problem, outputs, floors_of(problem, run.expansion))
        worst = max(self.system.functionals, key=errors.__getitem__)
        if errors[worst] > tolerance:
            warnings.warn(
                f"basis.qoi_tolerance may not be met for the nonlinear output "
                f"{outputs.names[worst]}: deterministic solves bound the error of its mean and std "
                f"only by {errors[worst]:.1g} × std. It may have a kink in the variables",
                AccuracyWarning,
                stacklevel=2,
            )
        return replace(run, qoi_estimate=max(run.qoi_estimate or 0.0, float(errors[worst])))

    def _warn_if_wrong(
        self, method: Method, run: Run, most: float, advice: str, of_fields: bool = True
    ) -> None:
        if self.settings.check and (seen := self._spot.compare(run.expansion)):
            advice = f"{advice} for '{run.method}'. {method.advice}".rstrip(". ")
            counted = answered_for(method, len(seen.errors))
            counted[: seen.n_fields] &= of_fields
            self._spot.warn(run.expansion, seen, counted, most, advice)

    def _conclude(self, method: Method, run: Run, adaptation: Adaptation) -> None:
        """Warn of what the last step of an adaptive run leaves wrong."""
        if run.spread_estimate is None:
            # An error at points takes half its square from the std.
            most = 5 * math.sqrt(adaptation.qoi_tolerance)
            self._warn_if_wrong(method, run, most, "Lower basis.qoi_tolerance", of_fields=False)
            return
        if run.spread_estimate > (target := math.sqrt(adaptation.tolerance)):
            warnings.warn(
                f"the adaptive basis of '{run.method}' meets basis.tolerance, but may miss "
                f"{run.spread_estimate:.2g} of the std of the solution or an output, and more "
                "modes do not help",
                AccuracyWarning,
                stacklevel=2,
            )
        key = "qoi_tolerance" if adaptation.tolerance == adaptation.qoi_tolerance else "tolerance"
        self._warn_if_wrong(method, run, max(MOST_MISSED, target), f"Lower basis.{key}")
