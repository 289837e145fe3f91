"""Runs of the methods on one system, which share their assembly and their solves at points."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis, index_set
from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
from slspg.solvers.expansion import Expansion
from slspg.solvers.expectations import EXPECTATIONS
from slspg.solvers.linalg.kernels.compiler import library
from slspg.solvers.methods import METHODS
from slspg.solvers.methods.base import Method, Solution
from slspg.solvers.methods.problem import SpectralProblem
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import Cost, Store
from slspg.solvers.separation.separator import Separator
from slspg.solvers.settings import CHECK_POINTS, Choice, Settings
from slspg.solvers.study import checks
from slspg.solvers.study.adaptivity import Explorer, Target
from slspg.solvers.study.error_measures import errors_of, expansion_of, figures_of
from slspg.solvers.study.memory_estimate import expected_bytes
from slspg.solvers.study.route import choose_route, points_needed, steps_taken
from slspg.solvers.study.run import Run
from slspg.solvers.study.variation import answered_for, missed_spread, with_variation
from slspg.solvers.system import ParameterizedSystem
from slspg.solvers.verification.spot_check import SpotCheck
from slspg.solvers.workspace import Workspace

# Takes the iteration, the residual's norm, and a collective function that gives the iterate.
Monitor = Callable[[int, float, Callable[[], Expansion]], None]

# The spot check warns of an error above this share of the spread.
_MOST_MISSED = 0.2
# An adaptive run prepares for this many more degrees, so that it seldom has to prepare again.
_SPARE_DEGREES = 3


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
        self.system, self.settings = system, settings or Settings()
        self._workspace = Workspace(system)
        self._largest = largest or index_set(system.variables, 0)
        self._separator = Separator(self._workspace, self._largest, self.settings.solver_rtol)
        self._store: Store = {}
        # The degrees up to which each method has been checked.
        self._checked: dict[str, Array] = {}
        self._spot = SpotCheck(
            self._workspace, self.settings.check or CHECK_POINTS, self._workspace.guards
        )

    def _cover(self, basis: Basis, spare_degrees: int = 0) -> None:
        """Start on new rules and separations if this basis is beyond the present ones."""
        if (basis.degrees > self._separator.largest.degrees).any():
            degrees = np.maximum(basis.degrees + spare_degrees, self._largest.degrees)
            indices = np.vstack([np.diag(degrees), basis.indices, self._largest.indices])
            largest = Basis(basis.variables, indices)
            self._separator = Separator(self._workspace, largest, self.settings.solver_rtol)
            self._store = {}

    def _method(self, name: str, basis: Basis, tolerance: float | None = None) -> Method:
        """The method, on its route for this basis."""
        kind, separator, settings = METHODS[name], self._separator, self.settings
        route = choose_route(separator, settings, kind, basis)
        return kind(SpectralProblem(separator, settings, route, tolerance, self._store))

    def check(self, methods: Sequence[str], basis: Basis) -> None:
        """Raise `InputError` for whatever can be seen to be wrong without a solve."""
        self._cover(basis)
        names = [m for m in methods if not (basis.degrees <= self._checked.get(m, -1)).all()]
        if not names:
            return
        for name in names:
            if METHODS[name].needs_outputs and not self.system.outputs:
                raise InputError(f"the method '{name}' needs outputs, so add this table", "qoi")
        moment = max(METHODS[name].highest_moment for name in names)
        checks.require_moments(self._workspace, self.settings, basis, moment)
        self._workspace.guards[:] = [
            guard
            for key in self.system.positive
            for guard in checks.require_positive(self.system, basis, key)
        ]
        if not self._checked:
            # Compiling is no part of a run's time.
            self.system.warm_up()
            library()
            checks.require_regular(self._separator.at_centre())
        for name in names:
            # Nor is importing the route's classes.
            route = choose_route(self._separator, self.settings, METHODS[name], basis)
            EXPECTATIONS[route.expectations.name]
        self._checked |= dict.fromkeys(names, basis.degrees)

    def route(self, method: str, basis: Basis) -> dict[str, Choice]:
        """What the run would do at each step, and why."""
        route = choose_route(self._separator, self.settings, METHODS[method], basis)
        return steps_taken(route, self.settings, METHODS[method])

    def expected_memory(self, method: str, basis: Basis) -> int:
        """Roughly the bytes that the run takes, on all the ranks together."""
        n_points = points_needed(self._workspace, self.settings, METHODS[method], basis)
        return expected_bytes(self._workspace, self.settings, METHODS[method], basis, n_points)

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
        work = partial(self._minimise, method, basis, start, monitor)
        run = self._report(name, method, basis, *self._workspace.ledger.measure("solve", work))
        # The smaller bases of a sweep are there to show the convergence.
        if len(basis) >= len(self._largest):
            advice = f"Raise basis.degree above {basis.degree}, or set basis.tolerance,"
            self._warn_if_wrong(method, run, _MOST_MISSED, advice)
        return run

    def adapt(
        self,
        name: str,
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
        has_all_moments = all(law.has_all_moments for law in self.system.variables.laws)
        while True:
            margin = explorer.margin(basis)
            self._cover(basis.joined(margin.indices), _SPARE_DEGREES if has_all_moments else 0)
            self.check([name], basis)
            method = self._method(name, basis, tolerance)
            (solution, eta, indicators), cost = self._workspace.ledger.measure(
                "solve", partial(self._step, method, basis, margin, last, monitor)
            )
            target, estimate = own, math.sqrt(eta)
            run = replace(
                self._report(name, method, basis, solution, cost), error_estimate=estimate
            )
            if estimate <= tolerance:
                seen = self._spot.compare(run.expansion)
                estimate, indicators = missed_spread(method, run.expansion, margin, seen)
                target, run = spread, replace(run, spread_estimate=estimate)
            larger = target.grown(basis, margin, indicators, estimate)
            if larger is None and target is spread:
                self._conclude(method, run, spread.tolerance)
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

    def _minimise(
        self, method: Method, basis: Basis, start: Expansion | None, monitor: Monitor | None
    ) -> Solution:
        def watch(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
            assert monitor is not None
            monitor(iteration, norm, lambda: expansion_of(method.problem, basis, iterate()))

        guess = basis.adopt(start.coefficients, start.basis) if start else None
        solution = method.solve(basis, guess, watch if monitor else None)
        if not parallel.everywhere(self.system.comm, np.isfinite(solution.coefficients.sum())):
            raise ConvergenceError("the method gave coefficients that are not finite")
        return solution

    def _step(
        self,
        method: Method,
        basis: Basis,
        margin: Basis,
        last: Expansion | None,
        monitor: Monitor | None,
    ) -> tuple[Solution, float, Array]:
        """The solution in this basis, with the method's estimate of its error."""
        if last is not None and last.basis is basis:
            solution = Solution(last.coefficients)
        else:
            solution = self._minimise(method, basis, last, monitor)
        return solution, *method.estimate(solution.coefficients, basis, margin)

    def _report(
        self, name: str, method: Method, basis: Basis, solution: Solution, cost: Cost
    ) -> Run:
        problem = method.problem
        parts = {"assemble": 0.0, "solve": 0.0} | cost.by_category()
        seconds = self.system.comm.bcast(
            {"total": sum(parts.values()), **dict(sorted(parts.items()))}
        )

        expansion = expansion_of(problem, basis, solution.coefficients)
        seen = self._spot.compare(expansion) if self.settings.check else None
        constant_outputs = seen.constant[seen.n_fields :] if seen else False
        expansion = with_variation(problem, expansion, constant_outputs)
        errors, standard_errors = errors_of(method, basis, solution.coefficients)

        figures = figures_of(problem, expansion)
        if solution.quadrature_error > 1e-10:
            figures["quadrature_error"] = float(solution.quadrature_error)
        steps = steps_taken(problem.route, self.settings, type(method))
        figures["route"] = {step: choice.name for step, choice in steps.items()}
        if any(choice.name == "sampled" for choice in steps.values()):
            figures["route"]["points"] = len(problem.route.points.fitting)
        if solution.solver:
            figures["route"]["solver"] = solution.solver
        return Run(
            name,
            expansion,
            solution.iterations,
            seconds,
            errors,
            standard_errors,
            check=seen.summary() if seen else None,
            _figures=figures,
        )

    def _warn_if_wrong(self, method: Method, run: Run, most: float, advice: str) -> None:
        if self.settings.check and (seen := self._spot.compare(run.expansion)):
            advice = f"{advice} for '{run.method}'. {method.advice}".rstrip(". ")
            counted = answered_for(method, len(seen.errors))
            self._spot.warn(run.expansion, seen, counted, most, advice)

    def _conclude(self, method: Method, run: Run, target: float) -> None:
        """Warn of what the last step of an adaptive run leaves wrong."""
        if (missed := run.spread_estimate or 0.0) > target:
            warnings.warn(
                f"the adaptive basis of '{run.method}' meets basis.tolerance, but may miss "
                f"{missed:.2g} of the std of the solution or an output, and more modes do not help",
                AccuracyWarning,
                stacklevel=2,
            )
        self._warn_if_wrong(method, run, max(_MOST_MISSED, target), "Lower basis.tolerance")
