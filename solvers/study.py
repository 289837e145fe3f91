"""Runs of the methods on one system, which share their assembly and their reference solves."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from slspg.solvers import checks, kernels, parallel
from slspg.solvers.adaptivity import Explorer, grown
from slspg.solvers.chaos.basis import Basis, index_set
from slspg.solvers.chaos.common import Array, ConvergenceError, InputError
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.discretised import Discretised
from slspg.solvers.expansion import Expansion
from slspg.solvers.fields import representatives
from slspg.solvers.footprint import expected_bytes
from slspg.solvers.ledger import Cost
from slspg.solvers.measures import errors_of, expansion_of, figures_of
from slspg.solvers.methods import METHODS, Solution
from slspg.solvers.run import Run
from slspg.solvers.separated import Separated, at_points
from slspg.solvers.settings import Settings, require_choice
from slspg.solvers.system import LoadOutput, ParameterizedSystem
from slspg.solvers.weighting import scale_formula
from slspg.solvers.workspace import Workspace

__all__ = ["Monitor", "Run", "Study"]

# Takes the iteration, the residual's norm, and a collective function that gives the iterate.
Monitor = Callable[[int, float, Callable[[], Expansion]], None]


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
        self._problem: Discretised | None = None
        self._guards: list[Formula] = []
        self._checked: dict[str, Array] = {}
        self._warm = False

    def _warm_up(self) -> None:
        if not self._warm:
            self.system.warm_up()
            kernels.library()
            self._warm = True

    def _discretised(
        self, basis: Basis, tolerance: float | None = None, slack: int = 0
    ) -> Discretised:
        problem = self._problem
        # Only rules, interpolation and series depend on the degrees, and they are made lazily.
        if problem is None or not problem.covers(basis) or problem.tolerance != tolerance:
            degrees = np.maximum(basis.degrees + slack, self._envelope.degrees)
            axes = np.vstack([np.diag(degrees), basis.indices, self._envelope.indices])
            envelope = Basis(basis.variables, axes)
            problem = Discretised(self._workspace, self.settings, envelope, self._guards, tolerance)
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
        problem: Discretised,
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
        self,
        problem: Discretised,
        method: str,
        basis: Basis,
        solution: Solution,
        cost: Cost,
        estimate: float | None = None,
    ) -> Run:
        seconds = {"assemble": 0.0, "solve": 0.0} | cost.by_category()
        seconds = {"total": sum(seconds.values()), **dict(sorted(seconds.items()))}
        expansion = expansion_of(problem, basis, solution.coefficients)
        errors = errors_of(problem, method, basis, solution.coefficients)
        figures = figures_of(problem, expansion)
        if solution.quadrature_error > 1e-10:
            figures["quadrature_error"] = float(solution.quadrature_error)
        seconds = self.system.comm.bcast(seconds)
        return Run(method, expansion, solution.iterations, seconds, *errors, estimate, figures)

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
        return self._report(problem, method, basis, solution, cost)

    def adapt(
        self,
        method: str,
        tolerance: float,
        start: Expansion | None = None,
        monitor: Monitor | None = None,
    ) -> Iterator[Run]:
        """A run for each step, until the error estimate is below `tolerance`.

        `start` is a step that was finished earlier. The steps go on after it.
        """
        if not tolerance > 0:
            raise InputError(f"must be positive, got {tolerance}", "basis.tolerance")
        explorer, last = Explorer(self._workspace), start
        basis = start.basis if start else index_set(self.system.variables, 0)
        estimates: list[float] = []
        bounded = all(law.has_all_moments for law in self.system.variables.laws)
        while True:
            margin = explorer.margin(basis)
            self.check([method], basis)
            problem = self._discretised(basis.joined(margin.indices), tolerance, 3 * bounded)

            def step(
                problem: Discretised = problem,
                basis: Basis = basis,
                margin: Basis = margin,
                last: Expansion | None = last,
            ) -> tuple[Solution, float, Array]:
                finished = last is not None and last.basis is basis
                solution = (
                    Solution(last.coefficients)
                    if last and finished
                    else self._solve(problem, method, basis, last, monitor)
                )
                return solution, *METHODS[method](problem).estimate(
                    solution.coefficients, basis, margin
                )

            (solution, square, indicators), cost = self._workspace.ledger.measure("solve", step)
            estimates.append(estimate := float(np.sqrt(square)))
            if last is None or last.basis is not basis:
                run = self._report(problem, method, basis, solution, cost, estimate)
                last = run.expansion
                yield run
            if estimate <= tolerance:
                return
            basis = grown(basis, margin, indicators, estimates, tolerance)
