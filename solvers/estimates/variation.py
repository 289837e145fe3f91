"""Which nodes and outputs of an expansion vary, and how much of their variance it still misses."""

from dataclasses import replace

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Margin
from slspg.solvers.estimates.check import Comparison
from slspg.solvers.linalg.norms import relative, row_squares
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import expansion_of
from slspg.solvers.methods.output_sizes import output_noise, output_squares
from slspg.solvers.methods.problem import Problem
from slspg.solvers.surrogate.expansion import Expansion

# The solvers resolve a field to this fraction of its std, or of a node's own size if that is less.
_RESOLUTION = 1e-8
# The modes of the error are estimated with the mean of A, and only near the basis.
_SAFETY = 2.0


def noise_of(problem: Problem, expansion: Expansion) -> tuple[Array, Array]:
    """Return the std below which each free node, and each output, varies only by round-off."""
    columns, norms = expansion.columns, problem.model.norms
    sizes = np.sqrt(row_squares(columns))
    levels = relative(norms(columns[:, 1:]), norms(np.ones((len(sizes), 1))))
    typical = levels[(norms.weights > 0).argmax(axis=0)]
    nodes = problem.expectations().round_off(columns)[:, 0]
    nodes += _RESOLUTION * np.minimum(typical, sizes)
    return nodes, output_noise(problem, nodes)


def with_variation(problem: Problem, expansion: Expansion, constant: Array | bool) -> Expansion:
    """Return the expansion, told what varies. The outputs marked `constant` are known not to."""
    nodes, floors = noise_of(problem, expansion)
    if (outputs := expansion.outputs) is not None:
        outputs = replace(outputs, varies=(outputs.std > floors) & np.logical_not(constant))
    varies = np.sqrt(expansion.mean_and_variance()[1]) > nodes
    return replace(expansion, outputs=outputs, varies=varies)


def _squares(problem: Problem, columns: Array) -> Array:
    """Return each column's squared norms, with a row for each field and then for each output."""
    return np.vstack([problem.model.norms.squares(columns), output_squares(problem, columns)])


def importance_of(problem: Problem, coefficients: Array) -> Array:
    """Return each mode's fraction of the variance of the fields, plus that of the outputs."""
    squares = _squares(problem, coefficients)
    squares[:, 0] = 0
    by_row = relative(squares, squares.sum(axis=1, keepdims=True))
    fields, outputs = np.split(by_row, [len(problem.model.norms.weights)])
    return np.asarray(fields.mean(axis=0) + outputs.sum(axis=0) / max(len(outputs), 1))


def answered_for(method: Method, count: int) -> Array:
    """Return which of the fields, and then the outputs, the method approximates."""
    is_output = np.arange(count) >= len(method.problem.model.norms.weights)
    return np.asarray(is_output | method.gives_solution)


def missed_variation(
    method: Method, coefficients: Array, margin: Margin, seen: Comparison | None
) -> tuple[float, Array]:
    """Return the largest error of a field or an output over its std, and the margin's parts in it.

    `seen` is what the spot check found of the solution.
    """
    problem, norms = method.problem, method.problem.model.norms
    basis, expansion = problem.resolution.basis, expansion_of(problem, coefficients)
    squares = _squares(problem, method.error_modes(coefficients, basis, basis.followed_by(margin)))
    errors = squares @ np.append(np.ones(len(basis)), margin.weights)
    stds = np.append(norms(coefficients[:, 1:]), expansion.outputs.std if expansion.outputs else [])
    nodes, floors = noise_of(problem, expansion)
    is_resolved = errors > np.square(np.append(norms(nodes[:, None]), floors))
    variances = np.where(is_resolved, np.square(stds) + errors, np.inf)

    missed, counted = _SAFETY * np.sqrt(errors / variances), answered_for(method, len(squares))
    if seen:
        missed, counted = np.maximum(missed, seen.errors), counted & ~seen.constant
    indicators = counted / variances @ squares[:, len(basis) :]
    return float(missed.max(where=counted, initial=0.0)), indicators
