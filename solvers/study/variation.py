"""Which nodes and outputs of an expansion vary, and how much of their spread it still misses."""

from dataclasses import replace

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import evaluate
from slspg.solvers.expansion import Expansion
from slspg.solvers.linalg.norms import row_squares, shares
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.problem import SpectralProblem
from slspg.solvers.runtime import parallel
from slspg.solvers.verification.spot_check import Comparison

# The solvers resolve a field to this share of its spread, or of a node's own size if that is less.
_RESOLUTION = 1e-8
_SAMPLES = 256
# The modes of the error are estimated with the mean of A, and only near the basis.
_SAFETY = 2.0


def _factor_samples(problem: SpectralProblem) -> Array:
    """The outputs' factors φ_k, with a row for each of some points."""
    return evaluate(problem.output_terms()[0], problem.workspace.variables.sample(_SAMPLES))


def _noise(problem: SpectralProblem, expansion: Expansion) -> tuple[Array, Array]:
    """The std below which each free node, and each output, varies only by round-off."""
    coefficients, norms = expansion.coefficients, problem.workspace.norms
    sizes = np.sqrt(row_squares(coefficients))
    levels = shares(norms(coefficients[:, 1:]), norms(np.ones((len(sizes), 1))))
    typical = levels[(norms.weights > 0).argmax(axis=0)]
    nodes = problem.expectations().round_off(coefficients)[:, 0] + _RESOLUTION * np.minimum(
        typical, sizes
    )
    if expansion.outputs is None:
        return nodes, np.zeros(0)
    by_term = np.array([abs(matrix) @ nodes for matrix in problem.output_terms()[1]])
    weights = np.abs(_factor_samples(problem)).mean(axis=0)
    return nodes, weights @ parallel.total(problem.workspace.comm, by_term)


def with_variation(
    problem: SpectralProblem, expansion: Expansion, constant: Array | bool
) -> Expansion:
    """The expansion, told what varies. The outputs marked `constant` are known not to."""
    nodes, floors = _noise(problem, expansion)
    if (outputs := expansion.outputs) is not None:
        outputs = replace(outputs, varies=(outputs.std > floors) & np.logical_not(constant))
    varies = np.sqrt(expansion.mean_and_variance()[1]) > nodes
    return replace(expansion, outputs=outputs, varies=varies)


def _missed_shares(problem: SpectralProblem, expansion: Expansion, error_modes: Array) -> Array:
    """The square of each mode of the error u − ũ, as a share of the variance.

    There is a row for each field, then one for each output, and a column for each mode.
    """
    norms, (nodes, floors) = problem.workspace.norms, _noise(problem, expansion)
    squares, spreads = norms.squares(error_modes), norms(expansion.coefficients[:, 1:])
    if expansion.outputs is not None:
        by_term = np.array([matrix @ error_modes for matrix in problem.output_terms()[1]])
        by_term, samples = parallel.total(problem.workspace.comm, by_term), _factor_samples(problem)
        gram = samples.T @ samples / len(samples)
        squares = np.vstack([squares, np.einsum("kom,kl,lom->om", by_term, gram, by_term)])
        spreads = np.append(spreads, expansion.outputs.std)
    missed = squares.sum(axis=1)
    resolved = missed > np.square(np.append(norms(nodes[:, None]), floors))
    return shares(squares * resolved[:, None], (np.square(spreads) + missed)[:, None])


def answered_for(method: Method, count: int) -> Array:
    """Which of the fields, and then the outputs, the method approximates."""
    is_output = np.arange(count) >= len(method.problem.workspace.norms.weights)
    return np.asarray(is_output | method.gives_solution)


def missed_spread(
    method: Method, expansion: Expansion, margin: Basis, seen: Comparison | None
) -> tuple[float, Array]:
    """The largest share of a std that the expansion may miss, and the margin's parts in that.

    `seen` is what the spot check found of the expansion.
    """
    basis = expansion.basis
    error_modes = method.error_modes(expansion.coefficients, basis, basis.followed_by(margin))
    squares = _missed_shares(method.problem, expansion, error_modes)
    missed, counted = _SAFETY * np.sqrt(squares.sum(axis=1)), answered_for(method, len(squares))
    if seen:
        missed, counted = np.maximum(missed, seen.errors), counted & ~seen.constant
    return float(missed.max(where=counted, initial=0.0)), counted @ squares[:, len(basis) :]
