"""The errors of a transient solution over its whole history, from trajectories at samples.

All the passes of a run use the same trajectories, so those are solved once. They are of the whole
model, and so see the error of a low rank too.
"""

from collections.abc import Collection, Iterator

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.laws.variables import carried_degrees
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.chaos.rules.samples import SampledRules
from slspg.solvers.estimates.by_solves import affordable_solves, moment_errors
from slspg.solvers.estimates.check import scales_in_time
from slspg.solvers.estimates.estimate import AT_SAMPLES, OF_MOMENTS, OWN, Error
from slspg.solvers.linalg.norms import relative
from slspg.solvers.methods.history import History
from slspg.solvers.methods.problem import Problem

# The samples reach as far into the tails as polynomials of this degree do.
_REACH = 4
# More trajectories than this would cost more than the larger basis that they might spare.
_MOST_TRAJECTORIES = 512
# A quantity that varies by less than this fraction of its size varies only by the solves' error.
_LEAST_VARIATION = 1e-9


def importance_in_time(history: History) -> Array:
    """Return each mode's fraction of the variance over time, summed over fields and outputs."""
    squares = history.squares(np.moveaxis(history.coefficients, 1, 2)).sum(axis=0)
    squares[0] = 0
    return np.asarray(relative(squares, squares.sum(axis=0)).sum(axis=1))


def errors_in_time(
    problem: Problem,
    history: History,
    margin: Margin,
    kinds: Collection[str],
    predicted: Array,
    output_noise: Array,
) -> Iterator[tuple[str, Error]]:
    """Yield the errors of these kinds.

    Args:
        predicted: For each mode of the margin, its size as its neighbours in the basis suggest it.
        output_noise: The round-off of each output.
    """
    variables, basis, n_outputs = (
        problem.model.variables,
        problem.resolution.basis,
        history.n_outputs,
    )
    axes = np.diag(carried_degrees(variables, np.full(len(variables), _REACH)))
    count = min(affordable_solves(problem), _MOST_TRAJECTORIES)
    density = Basis(variables, np.vstack([0 * axes[0], axes]))
    rules = SampledRules(density, count, problem.model.conditions).scrambles(count)
    samples = np.vstack([rule.points for rule in rules])
    weights = np.concatenate([rule.weights for rule in rules])
    weights /= weights.sum()
    exact, fitted = problem.evaluator.histories(samples), history.at(basis(samples))
    differences, means = exact - fitted, history.coefficients[:, :, 0]

    # These have a row for each time, and a column for each field and then each output.
    errors, variances, sizes = (
        np.tensordot(weights, history.squares(values), 1)
        for values in (differences, exact - means, exact)
    )
    floors = _LEAST_VARIATION * np.sqrt(sizes.max(axis=0))
    floors[len(floors) - n_outputs :] += output_noise
    scales = scales_in_time(np.sqrt(variances)) + floors / (problem.tolerance or 1.0)

    on_margin = np.tensordot(margin(samples).T * weights, differences, 1)
    # A sampled coefficient holds about this much noise, whatever its mode.
    noise = 2 * errors * (weights @ weights)
    seen = relative(np.maximum(history.squares(on_margin) - noise, 0.0), scales**2).sum(axis=1)

    def error(size: Array, counted: slice, power: int = 2) -> Error:
        parts = seen[:, counted].sum(axis=1), predicted
        indicators = np.sum([relative(part, part @ margin.weights) for part in parts], axis=0)
        return Error(float(size.max()), 0.0, indicators, power, is_by_solves=True)

    fields = slice(len(floors) - n_outputs)
    if OWN in kinds:
        yield OWN, error(np.sqrt(relative(errors[:, fields].sum(), sizes[:, fields].sum())), fields)
    if AT_SAMPLES in kinds:
        yield AT_SAMPLES, error(relative(np.sqrt(errors), scales), slice(None))
    if OF_MOMENTS in kinds:
        outputs, std = slice(fields.stop, None), history.moments()["std"]
        d, deviations = differences[..., :n_outputs], (fitted - means)[..., :n_outputs]
        by_rule = (
            np.repeat(np.eye(len(rules)), list(map(len, rules)), axis=1) * weights * len(rules)
        )
        of_mean, of_square = (
            np.tensordot(by_rule, terms, 1) for terms in (d, d * (2 * deviations + d))
        )
        bounds = moment_errors(
            of_mean, of_square, std, np.maximum(scales[:, outputs] - std, 0.0)
        ).sum(axis=0)
        yield OF_MOMENTS, error(bounds, outputs, power=1)
