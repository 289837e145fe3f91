"""Compares expansions with direct solves, relative to the spread, and warns of what it finds."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.formulas.structure import is_analytic
from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
from slspg.solvers.estimates.check_samples import at_normal_scores, far_scores, typical_scores
from slspg.solvers.linalg.norms import FieldNorms, relative
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.system import FieldTerm, FormulaField, Term
from slspg.solvers.points.stated import DirectSolve, solve_directly
from slspg.solvers.surrogate.expansion import Expansion

# The spot check warns of an error above this share of the spread.
MOST_MISSED = 0.2
# An error below this many times the round-off counts for less than its share of the spread.
_NOISE_MARGIN = 30.0
_MOST_IN_TAIL = 0.3


@dataclass(frozen=True)
class Comparison:
    """Each array has an entry for each field's norm, and then one for each output.

    `errors` are root mean squares over the points, as shares of `spreads`. Where the direct solves
    show a quantity to be `constant`, its size stands in for its spread.
    """

    points: int
    n_fields: int
    errors: Array
    spreads: Array
    constant: Array

    def without(self, rows: Collection[int]) -> "Comparison":
        """The same with these outputs passed over."""
        passed = np.isin(np.arange(len(self.errors)) - self.n_fields, list(rows))
        return replace(self, errors=self.errors * ~passed, constant=self.constant | passed)

    def summary(self) -> dict[str, Any]:
        fields, outputs = np.split(self.errors, [self.n_fields])
        found = {"points": self.points, "solution": float(fields.max())}
        return found | ({"qoi": outputs.tolist()} if len(outputs) else {})


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def is_analytic_term(term: Term[Any] | FieldTerm[Any]) -> bool:
    if isinstance(term, Term):
        return is_analytic(term.factor)
    return isinstance(term.field, FormulaField) and is_analytic(term.factor * term.field.formula)


def sizes_of(norms: FieldNorms, fields: Array, outputs: Array) -> Array:
    """The root mean squares over the columns, of each field's norm and of each output."""
    squares = np.vstack([norms.squares(fields), np.square(outputs)])
    return np.asarray(np.sqrt(squares.mean(axis=1)))


class SpotCheck:
    """The solves at `count` points, shared by all runs. `conditions` are positive at each of them."""

    def __init__(self, model: Model, count: int, conditions: Sequence[Formula]) -> None:
        self._model, self._count, self._conditions = model, count, conditions
        self._far: list[tuple[DirectSolve, float]] | None = None

    def _points(self, scores: Array) -> tuple[Array, Array]:
        """The points at these scores, and which of them the conditions admit."""
        points = at_normal_scores(self._model.variables, scores)
        return points, np.asarray((evaluate(self._conditions, points) > 0).all(axis=1))

    def _where(self, point: Array) -> str:
        variables = self._model.variables
        values, moved = variables.physical(point), np.flatnonzero(point != variables.centre)
        named = [f"{variables.names[m]} = {values[m]:.4g}" for m in moved[:6]]
        return ", ".join(named + ["…"] * (len(moved) > 6))

    @cached_property
    def _solves(self) -> list[DirectSolve]:
        points, admitted = self._points(typical_scores(self._count, len(self._model.variables)))
        found = []
        for point in points[admitted]:
            try:
                found.append(solve_directly(self._model, point))
            except ConvergenceError as error:
                _warn(
                    f"the spot check could not solve at {self._where(point)}: {error}. The result "
                    "may be wrong: narrow the laws to where the problem can be solved"
                )
                break
        return found

    def _sizes(self, fields: Array, outputs: Array) -> Array:
        return sizes_of(self._model.norms, fields, outputs)

    def _errors(self, expansion: Expansion, solves: Sequence[DirectSolve]) -> tuple[Array, Array]:
        """The sizes of the expansion's errors at these solves, and of their round-off."""
        points = _columns(solves, "point").T
        fields = _columns(solves, "solution") - expansion.at_points(points)
        outputs = _columns(solves, "outputs")
        if expansion.outputs:
            outputs = outputs - expansion.outputs.at_points(points).T
        noise = self._sizes(_columns(solves, "solution_noise"), _columns(solves, "output_noise"))
        return self._sizes(fields, outputs), noise

    def compare(self, expansion: Expansion) -> Comparison | None:
        """None if no point could be solved. Collective."""
        if not (solves := self._solves):
            return None
        norms, outputs = self._model.norms, expansion.outputs
        mean, std = (outputs.mean, outputs.std) if outputs else (np.zeros(0), np.zeros(0))
        u, q = _columns(solves, "solution"), _columns(solves, "outputs")
        errors, noise = self._errors(expansion, solves)
        claimed = np.append(norms(expansion.columns[:, 1:]), std)
        seen = self._sizes(u - expansion.columns[:, :1], q - mean[:, None])
        # A few points tell the spread only roughly, but a wrong expansion can claim any.
        spreads = np.clip(claimed, seen, 3 * seen)
        # What is analytic in ξ and agrees at random points is constant, unless the expansion
        # shows more variation than its error explains.
        constant = self._sizes(u - u[:, :1], q - q[:, :1]) <= 2 * noise
        constant &= claimed <= 30 * (errors + noise)
        constant &= len(solves) > 1 and all(map(is_analytic_term, self._model.terms))
        # An output that is zero at all these points, as an excess may be, has no size to judge by.
        sizes = self._sizes(u, _columns(solves, "output_sizes"))
        is_excess = constant & (sizes == 0) & (claimed > 0)
        spreads[is_excess], constant = claimed[is_excess], constant & ~is_excess
        spreads[constant] = sizes[constant]
        spreads += _NOISE_MARGIN * noise
        errors = np.nan_to_num(relative(errors, spreads), nan=1e300, posinf=1e300)
        return Comparison(len(solves), len(norms.weights), errors, spreads, constant)

    def _far_solves(self, expansion: Expansion) -> list[tuple[DirectSolve, float]]:
        """Solves in the tails, each with the probability beyond it. The first call places them."""
        if self._far is None:
            self._far, scores = [], far_scores(self._model, expansion)
            points, admitted = self._points(scores)
            for point, row in zip(points[admitted], scores[admitted], strict=True):
                probability = float(special.ndtr(-np.linalg.norm(row)))
                try:
                    self._far.append((solve_directly(self._model, point), probability))
                except (ConvergenceError, InputError) as error:
                    # So far out, a linear problem that is sound may have no digits.
                    if self._model.system.residual:
                        _warn(f"there may be no solution in a tail of the laws: {error}")
        return self._far

    def _singularity(self, expansion: Expansion) -> str | None:
        solves = [*self._solves, *(solve for solve, _ in self._far_solves(expansion))]
        known = [(solve.point, solve.inertia) for solve in solves if solve.inertia]
        for point, inertia in known[1:]:
            if inertia.differs(known[0][1], self._model.system.n_x):
                return (
                    f"A(ξ) is singular somewhere between {self._where(known[0][0])} and "
                    f"{self._where(point)}, where an eigenvalue changes sign. The solution then "
                    "has no finite variance, in general, and its statistics do not converge. Use "
                    "laws that keep clear of this, such as bounded or lognormal ones"
                )
        return None

    def warn(
        self, expansion: Expansion, found: Comparison, counted: Array, most: float, advice: str
    ) -> None:
        """Warn of a singular A, or of an error above `most` in the quantities `counted`."""
        if singularity := self._singularity(expansion):
            _warn(singularity)
            return
        errors = np.where(counted, found.errors, 0.0)
        if errors.max() > most:
            _warn(
                f"the spot check finds that {_name(expansion, found, errors)} is off by "
                f"{errors.max():.2g} of its spread at {found.points} points. {advice}"
            )
            return
        for solve, probability in self._far_solves(expansion):
            far, noise = self._errors(expansion, [solve])
            errors = relative(far, found.spreads + _NOISE_MARGIN * noise) * np.sqrt(probability)
            if (errors := np.where(counted, errors, 0.0)).max() > max(most, _MOST_IN_TAIL):
                name = _name(expansion, found, errors)
                _warn(
                    f"much of the variance of {name} lies in a far tail that the "
                    f"basis misses, as at {self._where(solve.point)}. It may be infinite: bound "
                    "the laws, or raise the degree and see whether the std settles"
                )
                return


def _columns(solves: Sequence[DirectSolve], name: str) -> Array:
    return np.column_stack([getattr(solve, name) for solve in solves])


def _name(expansion: Expansion, found: Comparison, errors: Array) -> str:
    if (worst := int(errors.argmax()) - found.n_fields) < 0:
        return "the solution"
    names = expansion.outputs.labels.names if expansion.outputs else ()
    return f"the output '{names[worst]}'" if names else f"output {worst}"
