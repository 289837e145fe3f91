"""The errors of the means and stds of outputs that do not separate, from deterministic solves.

Such an F(ξ) has no terms that could load a dual problem, and F·ũ is itself only fitted. So the
fit q̃, of mean μ, is compared with the exact outputs q at samples. With d = q − q̃,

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


def _bound(estimates: Array) -> Array:
    """A bound on the size of what each rule estimates, from a row of estimates for each rule."""
    scatter = estimates.std(axis=0, ddof=min(len(estimates) - 1, 1)) / np.sqrt(len(estimates))
    return np.asarray(np.abs(estimates.mean(axis=0)) + _STANDARD_ERRORS * scatter)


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

    found = [sampler.total("output errors", rule, sums) for rule in problem.route.points.measuring]
    of_mean, of_square, on_margin = (
        np.array([f[k] for f in found]) for k in ("mean", "square", "modes")
    )
    variance, of_variance = np.square(outputs.std), of_square - np.square(of_mean.mean(axis=0))
    std = np.sqrt(np.maximum(variance + of_variance.mean(axis=0), 0.0))
    of_std = shares(_bound(of_variance), std + outputs.std + floors)
    errors = shares(np.maximum(_bound(of_mean), of_std), std + floors)

    # F(ξ) spreads an error of ũ over other modes, so those that the method misses count as much.
    parts = (
        np.square(on_margin.mean(axis=0)[:, errors.argmax()]),
        method.estimate(coefficients, basis, margin)[1],
    )
    return float(errors.max()), np.sum([shares(p, p @ margin.weights) for p in parts], axis=0)
