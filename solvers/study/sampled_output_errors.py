"""The errors of the outputs' means and stds, from deterministic solves at samples.

An F(ξ) that does not separate has no terms that could load a dual problem, and sampled equations
have an error of their own that no dual problem on the same samples sees. So the expansion's outputs
q̃, of mean μ, are compared with the exact ones q at other samples. With d = q − q̃,

    E[q] − μ = E[d]        Var[q] − Var[q̃] = E[d·(2(q̃ − μ) + d)] − E[d]².
"""

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis, Margin
from slspg.solvers.checkpoint import Piece
from slspg.solvers.linalg.norms import shares
from slspg.solvers.methods.base import Method
from slspg.solvers.outputs import Outputs
from slspg.solvers.sampling.sampler import Batch, Sampler

# The 99% interval of Student's t for the eight independent rules on which errors are measured. It
# is so wide because a run stops at the first of many steps whose estimate is low enough.
_STANDARD_ERRORS = 3.5
# The finest rules cut a sampling error by about this factor, so a larger one takes more modes.
_MOST_GAIN = 8.0


def _size_and_uncertainty(estimates: Array) -> Array:
    """From a row of estimates for each rule, the size of their mean and its sampling error."""
    scatter = estimates.std(axis=0, ddof=min(len(estimates) - 1, 1)) / np.sqrt(len(estimates))
    return np.array([np.abs(estimates.mean(axis=0)), _STANDARD_ERRORS * scatter])


def _relative_errors(of_mean: Array, of_square: Array, fitted_std: Array, floors: Array) -> Array:
    """Of the shape (size or sampling error, mean or std, outputs), from a row for each rule."""
    of_variance = of_square - np.square(of_mean.mean(axis=0))
    std = np.sqrt(np.maximum(np.square(fitted_std) + of_variance.mean(axis=0), 0.0))
    of_std = shares(_size_and_uncertainty(of_variance), std + fitted_std + floors)
    return shares(np.stack([_size_and_uncertainty(of_mean), of_std], axis=1), std + floors)


def sampled_output_errors(
    method: Method,
    basis: Basis,
    coefficients: Array,
    margin: Margin,
    outputs: Outputs,
    floors: Array,
) -> tuple[float, Array]:
    """The largest error of a mean or a std, relative to that std, and the margin's parts in it.

    Args:
        outputs: The fit q̃.
        floors: For each output, what is added to its std so that round-off counts for nothing.
    """
    problem = method.problem
    sampler, reference = Sampler.of(problem.workspace), problem.sampled_reference

    def sums(batch: Batch) -> Piece:
        points, weights = batch.rule.points, batch.rule.weights[:, None]
        exact = sampler.outputs(points, reference.solutions(batch), sampler.prescribed(points)).T
        fitted = outputs.at_points(points)
        d = exact - fitted
        return {
            "mean": (weights * d).sum(axis=0),
            "square": (weights * d * (2 * (fitted - outputs.mean) + d)).sum(axis=0),
            "modes": margin(points).T @ (weights * d),
        }

    for rules in problem.route.points.finer_measuring():
        found = [sampler.total("output errors", rule, sums) for rule in rules]
        of_mean, of_square, on_margin = (
            np.array([f[k] for f in found]) for k in ("mean", "square", "modes")
        )
        sizes, uncertainties = _relative_errors(of_mean, of_square, outputs.std, floors)
        errors, tolerance = (sizes + uncertainties).max(axis=0), problem.tolerance or 0.0
        # More samples help only while the tolerance lies within reach of these.
        if (
            errors.max() <= tolerance
            or (sizes - uncertainties).max() > tolerance
            or uncertainties.max() > _MOST_GAIN * tolerance
        ):
            break

    # F(ξ) spreads an error of ũ over other modes, so those that the method misses count as much.
    parts = (
        np.square(on_margin.mean(axis=0)[:, errors.argmax()]),
        method.estimate(coefficients, basis, margin)[1],
    )
    return float(errors.max()), np.sum([shares(p, p @ margin.weights) for p in parts], axis=0)
