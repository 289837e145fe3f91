"""The spot check: an expansion against deterministic solves on the user's own forms."""

import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.structure import is_analytic
from slspg.solvers.equations.march import TimeSteps
from slspg.solvers.errors import AccuracyWarning, ConvergenceError, InputError
from slspg.solvers.estimates.check_samples import far_normals, samples_at, typical_normals
from slspg.solvers.linalg.norms import relative
from slspg.solvers.methods.history import History
from slspg.solvers.model.model import Model
from slspg.solvers.model.system import FieldTerm, FormulaField, Term
from slspg.solvers.points.evaluator import Evaluator
from slspg.solvers.points.stated import StatedSolve, solve_as_stated
from slspg.solvers.points.steady import AUXILIARY
from slspg.solvers.surrogate.expansion import Expansion

# The check warns of an error above this fraction of the std, which changes the std itself by 2%.
MOST_MISSED = 0.2
# An error below this many times the round-off counts for less than its fraction of the std.
_NOISE_MARGIN = 30.0
# A far sample stands for its tail only roughly, so its weighted error must be larger to count.
_MOST_IN_TAIL = 0.3
# Above this fraction of the change over time, the error of the steps would show in a plot.
_MOST_STEP_ERROR = 0.03
# At the end, a std counts as at least this fraction of its largest, since it may pass through zero.
_LEAST_OF_THE_LARGEST = 0.05
# The solves of all the stages together may leave this fraction of a quantity's size.
_NOISE_OF_STAGES = 1e-7
# A sudden start spoils this first fraction of the steps whatever their length, and is forgotten.
_FORGOTTEN_START = 0.2


@dataclass(frozen=True)
class Comparison:
    """Each array has a last axis with each field's norm, and then each output.

    Attributes:
        points: The number of deterministic solves.
        errors: The root mean squares over those of the expansion's error, relative to `stds`.
        constant: What the solves show not to vary. Its size then stands in for its std.
        history: In time, the errors after each step, relative to the largest std.
        steps: In time, the error of the steps, relative to the change over time.
    """

    points: int
    n_fields: int
    errors: Array
    stds: Array
    constant: Array
    history: Array | None = None
    steps: Array | None = None

    def without(self, rows: Collection[int]) -> "Comparison":
        """Return the comparison with these outputs passed over."""
        passed = np.isin(np.arange(len(self.errors)) - self.n_fields, list(rows))
        return replace(self, errors=self.errors * ~passed, constant=self.constant | passed)

    def summary(self) -> dict[str, Any]:
        fields, outputs = np.split(self.errors, [self.n_fields])
        found: dict[str, Any] = {"points": self.points, "solution": float(fields.max())}
        found |= {"qoi": outputs.tolist()} if len(outputs) else {}
        in_time = {"history": self.history, "steps": self.steps}
        return found | {key: float(a.max()) for key, a in in_time.items() if a is not None}


def _warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def is_analytic_term(term: Term[Any] | FieldTerm[Any]) -> bool:
    if isinstance(term, Term):
        return is_analytic(term.factor)
    return isinstance(term.field, FormulaField) and is_analytic(term.factor * term.field.formula)


def scales_in_time(stds: Array) -> Array:
    """Return what errors are relative to: the largest std over time, but at the end its own."""
    scales = np.tile(stds.max(axis=0), (len(stds), 1))
    scales[-1] = np.maximum(stds[-1], _LEAST_OF_THE_LARGEST * scales[-1])
    return scales


class SpotCheck:
    """The solves at `count` samples, which all the runs on a model share. It is collective."""

    def __init__(self, model: Model, steps: TimeSteps | None, count: int) -> None:
        self._model, self._steps, self._count = model, steps, count
        self._far: list[tuple[StatedSolve, float]] | None = [] if steps else None

    @property
    def _evaluator(self) -> Evaluator:
        return Evaluator.of(self._model, self._steps, AUXILIARY)

    def _where(self, sample: Array) -> str:
        variables = self._model.variables
        values, moved = variables.physical(sample), np.flatnonzero(sample != variables.centre)
        named = [f"{variables.names[m]} = {values[m]:.4g}" for m in moved[:6]]
        return ", ".join(named + ["…"] * (len(moved) > 6))

    @cached_property
    def _solves(self) -> list[StatedSolve]:
        model, found = self._model, []
        samples = samples_at(model.variables, typical_normals(self._count, len(model.variables)))
        samples = samples[model.admits(samples)]
        if not model.system.is_linear_and_steady:
            # Together they are solved faster. A failure is met again below, where it is named.
            with suppress(ConvergenceError):
                (self._evaluator.histories if self._steps else self._evaluator)(samples)
        for sample in samples:
            try:
                found.append(solve_as_stated(self._evaluator, sample))
            except ConvergenceError as error:
                _warn(
                    f"the spot check could not solve at {self._where(sample)}: {error}. The result "
                    "may be wrong: narrow the laws to where the problem can be solved"
                )
                break
        return found

    def _sizes(self, fields: Array, outputs: Array) -> Array:
        """Return the root mean squares over the columns, of each field's norm and each output."""
        squares = np.vstack([self._model.norms.squares(fields), np.square(outputs)])
        return np.asarray(np.sqrt(squares.mean(axis=1)))

    def _errors(self, expansion: Expansion, solves: Sequence[StatedSolve]) -> tuple[Array, Array]:
        """Return the sizes of the expansion's errors at these solves, and of their round-off."""
        samples = _columns(solves, "point").T
        fields = _columns(solves, "solution") - expansion.at_samples(samples)
        outputs = _columns(solves, "outputs")
        if expansion.outputs:
            outputs = outputs - expansion.outputs.at_samples(samples).T
        noise = self._sizes(_columns(solves, "solution_noise"), _columns(solves, "output_noise"))
        return self._sizes(fields, outputs), noise

    def compare(self, expansion: Expansion, history: History | None = None) -> Comparison | None:
        """Return the errors of an expansion and its history, or None if no sample was solved."""
        if not (solves := self._solves):
            return None
        norms, outputs = self._model.norms, expansion.outputs
        mean, std = (outputs.mean, outputs.std) if outputs else (np.zeros(0), np.zeros(0))
        u, q = _columns(solves, "solution"), _columns(solves, "outputs")
        errors, noise = self._errors(expansion, solves)
        sizes, least = self._sizes(u, _columns(solves, "output_sizes")), np.zeros(1)
        over_time = of_steps = None
        if history:
            noise += _NOISE_OF_STAGES / _NOISE_MARGIN * sizes
            over_time, of_steps, least = self._in_time(expansion, history, _NOISE_MARGIN * noise)
        claimed = np.append(norms(expansion.columns[:, 1:]), std)
        seen = self._sizes(u - expansion.columns[:, :1], q - mean[:, None])
        stds = np.maximum(_plausible(claimed, seen), least)
        # What is analytic in ξ and agrees at random samples is constant, unless the expansion
        # shows more variation than its error explains.
        constant = self._sizes(u - u[:, :1], q - q[:, :1]) <= 2 * noise
        constant &= claimed <= 30 * (errors + noise)
        constant &= len(solves) > 1 and all(map(is_analytic_term, self._model.system.all_terms))
        # An output that is zero at all these samples, as an excess may be, has no size to judge by.
        is_excess = constant & (sizes == 0) & (claimed > 0)
        stds[is_excess], constant = claimed[is_excess], constant & ~is_excess
        stds[constant] = np.maximum(sizes, least)[constant]
        stds += _NOISE_MARGIN * noise
        errors = np.nan_to_num(relative(errors, stds), nan=1e300, posinf=1e300)
        return Comparison(
            len(solves), len(norms.weights), errors, stds, constant, over_time, of_steps
        )

    def _in_time(
        self, expansion: Expansion, history: History, floors: Array
    ) -> tuple[Array, Array | None, Array]:
        """Return a comparison's `history` and `steps`, and the least stds at the end."""
        assert self._steps is not None
        samples = _columns(self._solves, "point").T
        exact, modes = self._evaluator.histories(samples), np.moveaxis(history.coefficients, 2, 0)

        def sizes(values: Array) -> Array:
            return np.asarray(np.sqrt(history.squares(values).mean(axis=0)))

        claimed = np.sqrt(history.squares(modes[1:]).sum(axis=0))
        largest = _plausible(claimed, sizes(exact - modes[0])).max(axis=0)
        floors = floors + _NOISE_OF_STAGES * sizes(exact).max(axis=0)
        errors = relative(sizes(exact - history.at(expansion.basis(samples))), largest + floors)
        halved, of_steps = replace(self._steps, count=2 * self._steps.count), None
        try:
            fine = Evaluator.of(self._model, halved, AUXILIARY).histories(samples[:1])[:, ::2]
        except ConvergenceError as error:
            _warn(f"the spot check's trajectory of half steps stopped {error}")
        else:
            # Richardson's estimate, for the second order. What hardly moves is judged by its std.
            first = 1 + int(_FORGOTTEN_START * self._steps.count)
            reach = sizes(fine - fine[:, :1]).max(axis=0) + largest + floors
            of_steps = relative(4 / 3 * sizes(exact[:1] - fine)[first:].max(axis=0), reach)
        return errors[1:], of_steps, _LEAST_OF_THE_LARGEST * largest

    def _far_solves(self, expansion: Expansion) -> list[tuple[StatedSolve, float]]:
        """Return solves in the tails, picked once, with the probability beyond each."""
        if self._far is None:
            self._far, normals = [], far_normals(self._model, expansion)
            samples = samples_at(self._model.variables, normals)
            admitted = self._model.admits(samples)
            for sample, row in zip(samples[admitted], normals[admitted], strict=True):
                probability = float(special.ndtr(-np.linalg.norm(row)))
                try:
                    self._far.append((solve_as_stated(self._evaluator, sample), probability))
                except (ConvergenceError, InputError) as error:
                    # So far out, a linear problem that is sound may have no digits.
                    if self._model.system.nonlinear:
                        _warn(f"there may be no solution in a tail of the laws: {error}")
        return self._far

    def _singularity(self, expansion: Expansion) -> str | None:
        solves = [*self._solves, *(solve for solve, _ in self._far_solves(expansion))]
        known = [(solve.point, solve.inertia) for solve in solves if solve.inertia]
        for sample, inertia in known[1:]:
            if inertia.differs(known[0][1], self._model.system.n_x):
                return (
                    f"A(ξ) is singular somewhere between {self._where(known[0][0])} and "
                    f"{self._where(sample)}, where an eigenvalue changes sign. The solution then "
                    "has no finite variance, in general, and its statistics do not converge. Use "
                    "laws that keep clear of this, such as bounded or lognormal ones"
                )
        return None

    def warn_of_steps(self, expansion: Expansion, found: Comparison) -> None:
        if self._steps and found.steps is not None and found.steps.max() > _MOST_STEP_ERROR:
            _warn(
                f"with {self._steps.count} steps, the error of {_name(expansion, found.steps)} is "
                f"about {found.steps.max():.2g} of its change over time. Raise time.steps: twice "
                "as many leave a quarter of that"
            )

    def warn(
        self, expansion: Expansion, found: Comparison, counted: Array, most: float, advice: str
    ) -> None:
        """Warn of a singular A, or of an error above `most` in the quantities `counted`."""
        if singularity := self._singularity(expansion):
            _warn(singularity)
            return
        earlier = () if found.history is None else found.history[:-1]
        errors = np.where(counted, np.vstack([*earlier, found.errors]), 0.0)
        if errors.max() > most:
            since = ""
            if self._steps:
                time = self._steps.times[1 + (errors.max(axis=1) > most).argmax()]
                since = f"the basis loses accuracy from t = {time:.3g} on: "
            _warn(
                f"{since}the spot check finds an error of {errors.max():.2g} × std in "
                f"{_name(expansion, errors.max(axis=0))}, against {found.points} deterministic "
                f"solves. {advice}"
            )
            return
        for solve, probability in self._far_solves(expansion):
            far, noise = self._errors(expansion, [solve])
            errors = relative(far, found.stds + _NOISE_MARGIN * noise) * np.sqrt(probability)
            if (errors := np.where(counted, errors, 0.0)).max() > max(most, _MOST_IN_TAIL):
                _warn(
                    f"much of the variance of {_name(expansion, errors)} lies in a far tail that "
                    f"the basis misses, as at {self._where(solve.point)}. It may be infinite: "
                    "bound the laws, or raise the degree and see whether the std settles"
                )
                return


def _plausible(claimed: Array, seen: Array) -> Array:
    """A few samples tell a std only roughly, but a wrong expansion can claim any."""
    return np.clip(claimed, seen, 3 * seen)


def _columns(solves: Sequence[StatedSolve], name: str) -> Array:
    return np.column_stack([getattr(solve, name) for solve in solves])


def _name(expansion: Expansion, errors: Array) -> str:
    """Return what has the largest of these errors, which end with those of the outputs."""
    outputs = expansion.outputs
    worst = int(errors.argmax()) - len(errors) + (len(outputs.names) if outputs else 0)
    if outputs is None or worst < 0:
        return "the solution"
    return f"the output '{outputs.names[worst]}'" if outputs.labels.names else f"output {worst}"
