"""Runs of the methods on one system, which share their assembly and their reference solves."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis, index_set
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
from slspg.solvers.expansion import Expansion
from slspg.solvers.expectations.weighting import scale_formula
from slspg.solvers.linalg.kernels.compiler import library
from slspg.solvers.methods.base import METHODS, Method, Solution
from slspg.solvers.methods.problem import SpectralProblem
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import Cost
from slspg.solvers.separation.coefficients import representatives
from slspg.solvers.separation.separated import Separated, at_points
from slspg.solvers.settings import CHECK_POINTS, Settings, require_choice
from slspg.solvers.study import checks
from slspg.solvers.study.adaptivity import Explorer, Target
from slspg.solvers.study.error_measures import errors_of, expansion_of, figures_of
from slspg.solvers.study.memory_estimate import expected_bytes
from slspg.solvers.study.run import Run
from slspg.solvers.study.variation import missed_shares, with_variation
from slspg.solvers.system import LoadOutput, ParameterizedSystem
from slspg.solvers.verification.spot_check import SpotCheck
from slspg.solvers.workspace import Workspace

__all__ = ["Monitor", "Run", "Study"]

# Takes the iteration, the residual's norm, and a collective function that gives the iterate.
Monitor = Callable[[int, float, Callable[[], Expansion]], None]


# The spot check warns of an error above this share of the spread.
_MOST_MISSED = 0.2
# The modes of the error are estimated with the mean of A, and only near the basis.
_SAFETY = 2.0


class Study:
    """`envelope` is the largest basis of a sweep. Every method is collective."""

    def __init__(
        self,
        system: ParameterizedSystem,
        settings: Settings | None = None,
        envelope: Basis | None = None,
    ) -> None:
        if not system.n_x:
            raise InputError("there are no unknowns: every node is on a Dirichlet boundary", "mesh")
        self.system, self.settings = system, settings or Settings()
        self._workspace = Workspace(system)
        self._envelope = envelope or index_set(system.variables, 0)
        self._problem: SpectralProblem | None = None
        self._guards: list[Formula] = []
        self._checked: dict[str, Array] = {}
        self._warm = False
        self._spot = SpotCheck(self._workspace, self.settings.check or CHECK_POINTS, self._guards)

    def _warm_up(self) -> None:
        if not self._warm:
            self.system.warm_up()
            library()
            self._warm = True

    def _discretised(
        self, basis: Basis, tolerance: float | None = None, slack: int = 0
    ) -> SpectralProblem:
        problem = self._problem
        # Only rules, interpolation and series depend on the degrees, and they are made lazily.
        if problem is None or not problem.covers(basis) or problem.tolerance != tolerance:
            degrees = np.maximum(basis.degrees + slack, self._envelope.degrees)
            axes = np.vstack([np.diag(degrees), basis.indices, self._envelope.indices])
            envelope = Basis(basis.variables, axes)
            problem = SpectralProblem(
                self._workspace, self.settings, envelope, self._guards, tolerance
            )
            self._problem = problem
        return problem

    def check(self, methods: Sequence[str], basis: Basis) -> None:
        """Raise `InputError` for whatever can be seen to be wrong without a solve."""
        system, variables = self.system, self.system.variables
        methods = [m for m in methods if not (basis.degrees <= self._checked.get(m, -1)).all()]
        if not methods:
            return
        for method in methods:
            require_choice(method, tuple(METHODS), "solve.methods")
        if "goal" in methods and not system.outputs:
            raise InputError("the method 'goal' needs outputs, so add this table", "qoi")
        if self.settings.preconditioner == "collocation" and len(variables) > 1:
            cause = "'collocation' needs a single variable. Use 'auto', 'kronecker' or 'mean'"
            raise InputError(cause, "solve.preconditioner")
        for law, degree in zip(variables.laws, basis.degrees, strict=True):
            law.recurrence(max(int(degree), 1))
        problem = self._discretised(basis, self._problem.tolerance if self._problem else None)
        self._check_terms(basis, 2 if {"residual", "weighted"} & set(methods) else 1)
        self._guards[:] = [
            g for key in system.positive for g in checks.require_positive(system, basis, key)
        ]
        if not self._checked:
            self._warm_up()
            point = variables.at_scores(np.full((1, len(variables)), 0.3))
            fields = self._workspace.has_fields
            separated = (
                Separated(self._workspace, at_points(point)) if fields else problem.separated()
            )
            separated.loads()
            separated.outputs()
            checks.require_regular(separated, point)
        self._checked |= dict.fromkeys(methods, basis.degrees)

    def _check_terms(self, basis: Basis, power: int) -> None:
        system, outputs = self.system, self.system.outputs
        for term in (*system.matrix, *system.load, *system.prescribed):
            checks.require_integrable(basis, representatives([term], system), power, term.key)
        scales = (
            [outputs.factor]
            if isinstance(outputs, LoadOutput)
            else representatives(outputs, system)
        )
        checks.require_integrable(basis, scales, 2, "qoi")
        if self.settings.weighting is not None:
            scale = scale_formula(self._workspace, self.settings.weighting)
            checks.require_integrable(basis, [scale], 2, "weighting.scale")

    def expected_memory(self, method: str, basis: Basis) -> int:
        """Roughly the bytes that the run takes, on all the ranks together."""
        return expected_bytes(self._workspace, self.settings, method, basis)

    def _solve(
        self,
        problem: SpectralProblem,
        method: str,
        basis: Basis,
        start: Expansion | None,
        monitor: Monitor | None,
    ) -> Solution:
        def watch(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
            assert monitor is not None
            monitor(iteration, norm, lambda: expansion_of(problem, basis, iterate()))

        guess = basis.adopt(start.coefficients, start.basis) if start else None
        solution = METHODS[method](problem).solve(basis, guess, watch if monitor else None)
        if not parallel.everywhere(self.system.comm, np.isfinite(solution.coefficients.sum())):
            raise ConvergenceError(f"the method '{method}' gave coefficients that are not finite")
        return solution

    def _report(
        self, problem: SpectralProblem, method: str, basis: Basis, solution: Solution, cost: Cost
    ) -> Run:
        seconds = {"assemble": 0.0, "solve": 0.0} | cost.by_category()
        seconds = self.system.comm.bcast(
            {"total": sum(seconds.values()), **dict(sorted(seconds.items()))}
        )
        expansion = expansion_of(problem, basis, solution.coefficients)
        found = self._spot.compare(expansion) if self.settings.check else None
        constant = found.constant[found.n_fields :] if found else False
        expansion = with_variation(problem, expansion, constant)
        errors = errors_of(problem, method, basis, solution.coefficients)
        figures = figures_of(problem, expansion)
        if solution.quadrature_error > 1e-10:
            figures["quadrature_error"] = float(solution.quadrature_error)
        check = found.summary() if found else None
        return Run(
            method, expansion, solution.iterations, seconds, *errors, check=check, _figures=figures
        )

    def _counted(self, method: Method, count: int) -> Array:
        """Which of the fields, and then the outputs, the method answers for."""
        return np.asarray(
            method.gives_solution | (np.arange(count) >= len(self._workspace.norms.weights))
        )

    def _warn_if_wrong(self, problem: SpectralProblem, run: Run, most: float, advice: str) -> None:
        if self.settings.check and (found := self._spot.compare(run.expansion)):
            method = METHODS[run.method](problem)
            counted = self._counted(method, len(found.errors))
            advice = f"{advice} for '{run.method}'.{method.advice}".rstrip(".")
            self._spot.warn(run.expansion, found, counted, most, advice)

    def solve(
        self,
        method: str,
        basis: Basis,
        start: Expansion | None = None,
        monitor: Monitor | None = None,
    ) -> Run:
        """The method's minimiser in this basis. An iterative solve begins from `start`."""
        self.check([method], basis)
        problem = self._discretised(basis)
        solution, cost = self._workspace.ledger.measure(
            "solve", lambda: self._solve(problem, method, basis, start, monitor)
        )
        run = self._report(problem, method, basis, solution, cost)
        # The smaller bases of a sweep are there to show the convergence.
        if len(basis) >= len(self._envelope):
            advice = f"Raise basis.degree above {basis.degree}, or set basis.tolerance,"
            self._warn_if_wrong(problem, run, _MOST_MISSED, advice)
        return run

    def _missed_spread(
        self, problem: SpectralProblem, method: str, expansion: Expansion, margin: Basis
    ) -> tuple[float, Array]:
        """The largest share of a std that the expansion may miss, and each mode's part in that."""
        basis, chosen = expansion.basis, METHODS[method](problem)
        modes = Basis(basis.variables, np.concatenate([basis.indices, margin.indices]))
        error_modes = chosen.error_modes(expansion.coefficients, basis, modes)
        squares = missed_shares(problem, expansion, error_modes)
        missed = _SAFETY * np.sqrt(squares.sum(axis=1))
        counted = self._counted(chosen, len(missed))
        if found := self._spot.compare(expansion):
            missed, counted = np.maximum(missed, found.errors), counted & ~found.constant
        return float(missed.max(where=counted, initial=0.0)), counted @ squares[:, len(basis) :]

    def adapt(
        self,
        method: str,
        tolerance: float,
        start: Expansion | None = None,
        monitor: Monitor | None = None,
    ) -> Iterator[Run]:
        """A run for each step, until the error estimate is below `tolerance`.

        The solution and each output must also be within √tolerance of their own std. `start` is a
        step that was finished earlier, and the steps go on after it.
        """
        if not tolerance > 0:
            raise InputError(f"must be positive, got {tolerance}", "basis.tolerance")
        explorer, last = Explorer(self._workspace), start
        basis = start.basis if start else index_set(self.system.variables, 0)
        own, spread = Target(tolerance), Target(math.sqrt(tolerance))
        bounded = all(law.has_all_moments for law in self.system.variables.laws)
        while True:
            margin = explorer.margin(basis)
            self.check([method], basis)
            problem = self._discretised(basis.joined(margin.indices), tolerance, 3 * bounded)
            (solution, square, indicators), cost = self._workspace.ledger.measure(
                "solve", partial(self._step, problem, method, basis, margin, last, monitor)
            )
            run = self._report(problem, method, basis, solution, cost)
            run = replace(run, error_estimate=math.sqrt(square))
            target, estimate = own, math.sqrt(square)
            if estimate <= tolerance:
                target = spread
                estimate, indicators = self._missed_spread(problem, method, run.expansion, margin)
                run = replace(run, spread_estimate=estimate)
            larger = target.grown(basis, margin, indicators, estimate)
            if larger is None and target is spread:
                self._conclude(problem, run, spread.tolerance)
            if last is None or last.basis is not basis:
                yield run
            if larger is None and target is own:
                raise ConvergenceError(
                    f"the adaptive basis did not converge: with {len(basis)} modes of degree up "
                    f"to {basis.degree} the error estimate is {estimate:.2e}, and the tolerance "
                    f"{tolerance:g}"
                )
            if larger is None:
                return
            basis, last = larger, run.expansion

    def _step(
        self,
        problem: SpectralProblem,
        method: str,
        basis: Basis,
        margin: Basis,
        last: Expansion | None,
        monitor: Monitor | None,
    ) -> tuple[Solution, float, Array]:
        """The solution in this basis, with the method's estimate of its error."""
        if last is not None and last.basis is basis:
            solution = Solution(last.coefficients)
        else:
            solution = self._solve(problem, method, basis, last, monitor)
        return solution, *METHODS[method](problem).estimate(solution.coefficients, basis, margin)

    def _conclude(self, problem: SpectralProblem, run: Run, target: float) -> None:
        """Warn of what the last step of an adaptive run leaves wrong."""
        if (missed := run.spread_estimate or 0.0) > target:
            warnings.warn(
                f"the adaptive basis of '{run.method}' meets basis.tolerance, but may miss "
                f"{missed:.2g} of the std of the solution or an output, and more modes do not help",
                AccuracyWarning,
                stacklevel=2,
            )
        self._warn_if_wrong(problem, run, max(_MOST_MISSED, target), "Lower basis.tolerance")
