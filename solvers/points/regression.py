"""Expansions that are fitted by weighted least squares to values at the samples of a rule."""

from collections.abc import Callable, Sequence
from functools import partial

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.model import Model
from slspg.solvers.points.reference import (
    Approximation,
    Coordinates,
    Errors,
    Reference,
    error_squares,
    errors_of_rules,
    in_span_of_rule,
)
from slspg.solvers.runtime.checkpoint import ROWS, Checkpoint, Entry, SampleTable, digest


class Fit:
    """The least-squares fit on the fitting rule of some `rules`, `width` samples at a time."""

    def __init__(self, rules: SampleRules, width: int) -> None:
        self.rules, self.width = rules, width
        self._psi: dict[bytes, Array] = {}

    def psi(self, samples: Array) -> Array:
        """Return ψ at a part of the rule. It is kept, since each step in time needs it again."""
        if (key := samples.tobytes()) not in self._psi:
            self._psi[key] = self.rules.basis(samples)
        return self._psi[key]

    def __call__(self, values: Callable[[Array], Array], kept: Checkpoint | None = None) -> Array:
        """Return the C that minimises Σ_k w_k·‖f(ξ_k) − C·ψ(ξ_k)‖² (Cohen and Migliorati, 2017).

        Args:
            values: Takes some samples to f, with a column for each.
            kept: Where to keep the sums so far, if f is a solution at this rank's nodes.

        Returns:
            Shape (rows, n_ψ).
        """

        def moments(part: Rule) -> Entry:
            return {ROWS: values(part.points) * part.weights @ self.psi(part.points)}

        name, total = f"fit on {digest(self.rules.basis.indices)}", (kept or Checkpoint()).total
        return self.rules.fit(total(name, self.rules.fitting, self.width, moments)[ROWS])


class Regression(Reference):
    """The projection on the basis of the `fit` is the U that fits u best at its samples.

    `solve(samples, keep=…)` gives u, as an `Evaluator` does. `kept` is for the sums, unless u is
    that of one step in time among many.
    """

    def __init__(
        self, model: Model, fit: Fit, solve: Callable[..., Array], kept: Checkpoint
    ) -> None:
        self.model, self._fit, self._solve, self._kept = model, fit, solve, kept

    def __call__(self, samples: Array) -> Array:
        return self._solve(samples)

    @shared("solve")
    def _fitted(self) -> Array:
        return self._fit(self._solve, self._kept)

    def project(self, basis: Basis) -> Array:
        rules, fitted = self._fit.rules, self._fitted()
        projection, beyond = basis.adopt(fitted, rules.basis), rules.basis.positions(basis) < 0
        if beyond.any():
            # These modes come from the error of the fit, whose noise is far less than that of u.
            modes = Basis(basis.variables, basis.indices[beyond])

            def moments(part: Rule) -> Entry:
                error = self._solve(part.points, keep=False) - fitted @ rules.basis(part.points).T
                return {ROWS: error * part.weights @ modes(part.points)}

            name, exploring = f"error on {digest(modes.indices)}", rules.exploring(modes)
            projection[:, beyond] += self._kept.total(name, exploring, self._fit.width, moments)[
                ROWS
            ]
        return projection

    def in_span(
        self, coordinates: Coordinates, name: str, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        rule, table = self._fit.rules.fitting, SampleTable(self._kept, f"coordinates in {name}")
        z = table(rule.points, lambda some: coordinates(self._solve(some)).T, self._fit.width)
        return in_span_of_rule(rule, z.T, factors, basis)

    def errors(self, approximate: Approximation, definite: bool) -> tuple[Errors, Errors]:
        model = self.model

        def sums(part: Rule) -> Entry:
            exact = self._solve(part.points, keep=False)
            error, batch = exact - approximate(part.points), model.at(part.points)
            images = (batch.jacobians().each_times(error), batch.loads) if definite else None
            outputs = None if model.system.time else batch.linear_outputs
            squares = error_squares(model, error, exact, images, outputs)
            return {name: rows @ part.weights for name, rows in squares.items()}

        total = partial(self._kept.total, f"errors {definite}", width=self._fit.width, work=sums)
        return errors_of_rules([total(rule) for rule in self._fit.rules.measuring])
